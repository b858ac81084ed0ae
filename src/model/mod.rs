//! Records, queries, filters and events: what every scheme, format and runtime has in common.

mod attrs;
mod block;
mod compiled;
mod event;
mod extras;
mod feature;
mod filter;
mod form;
mod frames;
mod geojson;
mod id;
mod in_place;
mod meta;
mod numeric;
mod own_clock;
mod page;
mod protocol;
mod query;
mod record;
mod schedule;
mod set_times;
mod suggestion;
mod time;
mod timing;
mod uplink_wire;
mod varint;

pub use attrs::Value;
pub(crate) use attrs::{ATTR_LIMITS, Attrs, AttrsAsMap};
pub(crate) use block::{Block, Control, Row};
pub(crate) use compiled::{CompiledQuery, Focus};
pub use event::{Event, EventKind, Reason};
pub(crate) use event::{EventBatch, EventRow, StayTimes};
pub(crate) use extras::EventExtras;
pub(crate) use feature::{Abilities, Feature};
pub use filter::Filter;
pub(crate) use filter::{AGE, SPEED, is_derived};
pub(crate) use form::Form;
pub(crate) use frames::encode_frame;
pub use frames::{ClientFrame, ServerFrame};
pub(crate) use geojson::{Geometry, Line, Rings};
pub use id::Id;
pub(crate) use id::{ShortId, check_id};
pub(crate) use in_place::push_in_place;
pub use meta::Meta;
pub(crate) use numeric::{from_json, is_inexact_whole};
pub(crate) use own_clock::OwnClock;
pub(crate) use page::PageRequest;
pub(crate) use protocol::{
    Candidates, ClientQueries, ClientQuery, Domain, ExactShape, FenceUpdates, Instruction, Motion, Table, UplinkCause,
};
pub(crate) use protocol::{Catalogue, Holdings, wire_size};
pub use protocol::{Downlink, Uplink};
pub use query::Query;
pub(crate) use varint::{VarintReader, put_signed, put_unsigned};

pub use record::Record;
pub(crate) use record::RecordRules;
pub use schedule::Schedule;
pub(crate) use set_times::SetTimes;
pub(crate) use suggestion::suggestion;
pub use time::Time;
pub(crate) use time::{ExactTime, Span, WrittenTime, parse_duration, parse_offset, parse_zone, zone_name};
pub(crate) use timing::Timing;
