//! The fields of a report, in any format: which name means what, and how numbers, times and positions are spelt.

mod crs;
mod epoch_time;
mod hemisphere;
mod hints;
mod mapping;
mod names;
mod numbers;
mod positions;
mod times;
#[cfg(feature = "columnar")]
mod wkb;

pub(super) use crs::{Crs, GEOGRAPHIC_CODES};
pub(super) use epoch_time::{EpochTimeCache, epoch_time};
pub(super) use hemisphere::Hemisphere;
pub(super) use hints::FieldHints;
pub(crate) use mapping::ChosenFields;
pub(super) use mapping::MAX_COLUMN_NAME;
pub(super) use mapping::{FieldMapping, XY_AS_DEGREES};
pub(super) use names::{find_field, guess_field, is_sure_id, may_name_object, normalize, rank, words};
pub(crate) use numbers::parse_attribute;
pub(super) use numbers::{Decimal, parse_lenient};
pub(super) use positions::{parse_coordinate, parse_lat_lon, parse_wkt_point};
pub(super) use times::{DAY_OR_MONTH, DateEvidence, DateOrder, TimeParser, may_have_ambiguous_date};
#[cfg(feature = "columnar")]
pub(super) use wkb::{read_wkb, read_wkb_point};
