//! Takes the batches of a connection that carries devices, and has their downlinks routed to it.

use super::commands::Service;
use crate::formats::check_json_size;
use crate::model::{Block, Downlink, Id, RecordRules, Time, Uplink, UplinkCause, check_id};
use crate::server::access::Access;
use crate::server::core::{Omissions, Origin};
use crate::server::search::SearchError;
use crate::telemetry::{REFUSED, REJECTED};
use hashbrown::HashSet;
use std::{mem, sync::Arc, time::Instant};
use tokio::sync::mpsc;

pub(crate) struct DeviceLink {
    service: Service,
    /// Its id with the core's downlink router.
    id: u64,
    devices: HashSet<Id>,
    pub omissions: Arc<Omissions>,
    /// It closes if the connection falls too far behind.
    pub downlinks: mpsc::Receiver<Vec<Downlink>>,
}

impl Drop for DeviceLink {
    fn drop(&mut self) {
        self.service.tenant.core.downlinks.lock().close(self.id, mem::take(&mut self.devices));
    }
}

/// A part of a batch that was left out: its label in the metrics, and the reason for the client.
type Rejection = (&'static str, String);

impl DeviceLink {
    pub fn open(service: Service) -> DeviceLink {
        let (id, downlinks) = service.tenant.core.downlinks.lock().open();
        DeviceLink { service, id, devices: HashSet::new(), omissions: Arc::default(), downlinks }
    }

    /// Submits a batch as one step, and gives the reasons for the parts that it left out. An error ends the link.
    pub async fn submit(
        &mut self,
        mut t: Option<Time>,
        queries: Vec<(Id, Option<String>)>,
        uplinks: Vec<Uplink>,
    ) -> Result<Vec<String>, String> {
        let (arrived, service) = (Instant::now(), self.service.clone());
        let (server, tenant, access) = (&service.server, &service.tenant, service.access());
        let allowed = if queries.is_empty() { Ok(()) } else { access.check_full() };
        if let Err(denied) = allowed.and(uplinks.iter().try_for_each(|uplink| access.check_object(&uplink.device))) {
            REFUSED.add_to("token", 1);
            return Err(denied.to_string());
        }
        let rules = server.ingest.context.rules();
        if t.is_none() && tenant.core.is_wall {
            t = Some(Time::now());
        }
        let t = rules.time(t.unwrap_or(Time::NONE))?;
        let mut block = Block::default();
        let mut rejections = Vec::new();
        for (id, json) in queries {
            if let Err(cause) = push_query(&mut block, id, json, t, &rules) {
                rejections.push(("query", cause));
            }
        }
        match tenant.searches.check_request(&block).await {
            Ok(()) => {}
            Err(SearchError::Unavailable(error)) => return Err(error.to_string()),
            Err(too_large) => {
                block = Block::default();
                rejections.push(("query", format!("{too_large}; no query of this batch was changed")));
            }
        }
        rejections.extend(self.push_uplinks(&mut block, uplinks, t, &rules));
        // Moving the clock by itself is not for a single device to do.
        if block.is_empty() && *access == Access::Full {
            block.push_tick(t);
        }
        if !block.is_empty() {
            let origin = Origin { omissions: Some(self.omissions.clone()), ..Origin::default() };
            tenant.core.submit(vec![block], arrived, origin).await.map_err(|error| error.to_string())?;
        }
        let mut reasons = Vec::new();
        for (label, cause) in rejections {
            REJECTED.add_to(label, 1);
            tracing::debug!(cause = label, "skipped a part of a batch");
            reasons.push(cause);
        }
        Ok(reasons)
    }

    /// Adds the valid uplinks to the block, and routes the downlinks for their devices to this connection.
    fn push_uplinks(
        &mut self,
        block: &mut Block,
        uplinks: Vec<Uplink>,
        t: Time,
        rules: &RecordRules,
    ) -> Vec<Rejection> {
        let mut rejections = Vec::new();
        let mut router = self.service.tenant.core.downlinks.lock();
        for uplink in uplinks {
            if let Err(cause) = check_uplink(&uplink, rules) {
                rejections.push(("position", format!("device {:?}: {cause}", uplink.device)));
                continue;
            }
            if uplink.at.is_some() {
                router.attach(&uplink.device, self.id);
                self.devices.insert(uplink.device.clone());
            } else if self.devices.remove(&uplink.device) {
                router.detach(&uplink.device);
            }
            block.push_uplink(uplink, t);
        }
        rejections
    }
}

/// Adds a query to the block, or its cancellation if there is no `json`.
fn push_query(block: &mut Block, id: Id, json: Option<String>, t: Time, rules: &RecordRules) -> Result<(), String> {
    check_id(&id)?;
    match json {
        Some(json) => {
            check_json_size(&json).map_err(|cause| format!("query {id:?}: {cause}"))?;
            let query = json.parse().map_err(|error| format!("query {id:?}: {error}"))?;
            block.push_query(rules.query(id, query)?, t);
        }
        None => block.push_cancel(id, t),
    }
    Ok(())
}

fn check_uplink(Uplink { device, t, at, cause }: &Uplink, rules: &RecordRules) -> Result<(), String> {
    let position = |&[x, y]: &[f64; 2]| match rules.space.position(x, y)? {
        at if at.x == x => Ok(()),
        _ => Err(format!("longitude {x} is outside ±180")),
    };
    check_id(device)?;
    rules.time(*t)?;
    if let Some(at) = at {
        position(at)?;
    }
    if at.is_none() != (*cause == UplinkCause::Bye) {
        return Err("a goodbye has no position, and every other message has one".into());
    }
    match cause {
        UplinkCause::Moved([x, y], radius, _) if !(x.is_finite() && y.is_finite() && (0.0..1e18).contains(radius)) => {
            Err("the velocity or the radius is not a usable number".into())
        }
        UplinkCause::Answer(_, members) => {
            for (id, at) in members {
                check_id(id)?;
                position(at)?;
            }
            Ok(())
        }
        _ => Ok(()),
    }
}
