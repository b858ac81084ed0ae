//! The tenants of a server, and the tokens that lead to them.

mod metrics;
mod registry;
mod tenant;

pub(super) use registry::{TenantError, Tenants};
pub(super) use tenant::{Seat, Tenant};
