//! Single fields, in any format: their typed values, their names, and how numbers, times and positions are spelt.

mod cell;
mod dates;
mod epoch_time;
mod hemisphere;
mod names;
mod numbers;
mod positions;
mod times;
mod units;

pub(super) use cell::TypedCell;
pub(super) use dates::{DateOrders, Moment, suggest_pattern};
pub(super) use epoch_time::{EpochTimeCache, epoch_time};
pub(super) use hemisphere::Hemisphere;
pub(super) use names::*;
pub(crate) use numbers::parse_attribute;
pub(super) use numbers::{Decimal, parse_lenient};
pub(super) use positions::{parse_coordinate, split_pair};
pub(super) use times::{Fold, Notation, TimeParser, TimeStyle, may_be_date_digits};
pub(super) use units::{Dimension, means_unit, unit_in_name};
