//! An object's track as the map draws it: cut at its breaks, thinned, and with its stops.

use super::tables::{SpanRequest, Visit, last_rows, read_date, table_of, visits_to};
use crate::geometry::Point;
use crate::model::{self, CompiledQuery, Time};
use crate::server::http::error::HttpError;
use crate::server::service::{CommandError, Service};
use crate::tables::Kind;
use axum::Json;
use axum::extract::{Extension, Query, rejection::QueryRejection};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, sync::Arc};

/// A longer track is thinned to about this many, besides the ends of its pieces.
const MOST_POINTS: u64 = 10_000;
/// Of more pieces or stops, the earliest are left out.
const MOST_PIECES: usize = 2000;
const MOST_STOPS: usize = 500;

#[derive(Serialize)]
pub(in crate::server::http) struct Track {
    pieces: Vec<Piece>,
    piece_count: usize,
    stops: Vec<Stop>,
    stop_count: usize,
}

/// The part of a track between two breaks.
#[derive(Serialize)]
struct Piece {
    points: Vec<(Time, f64, f64)>,
    /// How many reports it had before it was thinned.
    fixes: u64,
    /// As the column of `visits`.
    end: String,
}

#[derive(Deserialize, Serialize)]
struct Stop {
    #[serde(deserialize_with = "read_date")]
    arrived: Time,
    seconds: f64,
    #[serde(alias = "lon")]
    x: f64,
    #[serde(alias = "lat")]
    y: f64,
}

pub(in crate::server::http) async fn track(
    Extension(service): Extension<Service>,
    request: Result<Query<SpanRequest>, QueryRejection>,
) -> Result<Json<Track>, HttpError> {
    let Query(request) = request.map_err(HttpError::bad_request)?;
    let (span, object) = (request.span()?, request.id);
    // Only a break ends a visit to the whole world, so those visits are the track's pieces.
    let world = CompiledQuery::new("world".into(), model::Query::everywhere(), service.server.ingest.context.space);
    let table = visits_to(&service, Arc::new(world.map_err(HttpError::bad_request)?), vec![object.clone()], span);
    let (visits, piece_count) = last_rows::<Visit>(&service, table, MOST_PIECES).await?;
    let table = table_of(&service, Kind::Stops, vec![object.clone()], span);
    let (stops, stop_count) = last_rows(&service, table, MOST_STOPS).await?;
    let thinner = service.reads()?.fold_positions(object, span, Thinner::new(visits), Thinner::add).await;
    Ok(Json(Track { pieces: thinner.map_err(CommandError::from)?.into_pieces(), piece_count, stops, stop_count }))
}

/// Cuts the pieces into slices of equal time, and keeps the first and the last position of each.
struct Thinner {
    pieces: Vec<Visit>,
    slice_micros: i64,
    /// The key is the place of a piece, and then that of the slice in it.
    slices: BTreeMap<(usize, i64), [(Time, Point); 2]>,
}

fn micros_of(piece: &Visit) -> i64 {
    (piece.seconds * 1e6).round() as i64
}

impl Thinner {
    fn new(pieces: Vec<Visit>) -> Thinner {
        let is_short = pieces.iter().map(|piece| piece.fixes).sum::<u64>() <= MOST_POINTS;
        let micros: i64 = pieces.iter().map(micros_of).sum();
        let slice_micros = if is_short { 1 } else { 1 + micros / (MOST_POINTS as i64 / 2) };
        Thinner { pieces, slice_micros, slices: BTreeMap::new() }
    }

    fn add(&mut self, t: Time, at: Point) {
        let Some(place) = self.pieces.partition_point(|piece| piece.entered <= t).checked_sub(1) else { return };
        let micros = t.since(self.pieces[place].entered).micros();
        // A report that has come since the pieces were read may lie beyond a break.
        if micros > micros_of(&self.pieces[place]) {
            return;
        }
        let [first, last] = self.slices.entry((place, micros / self.slice_micros)).or_insert([(t, at); 2]);
        if t < first.0 {
            *first = (t, at);
        } else if t >= last.0 {
            *last = (t, at);
        }
    }

    fn into_pieces(self) -> Vec<Piece> {
        let empty = |visit: Visit| Piece { points: Vec::new(), fixes: visit.fixes, end: visit.end };
        let mut pieces: Vec<Piece> = self.pieces.into_iter().map(empty).collect();
        for ((place, _), ends) in self.slices {
            pieces[place].points.extend(ends.map(|(t, at)| (t, at.x, at.y)));
        }
        for piece in &mut pieces {
            piece.points.dedup();
        }
        // Its reports may have been purged or have expired between the two reads.
        pieces.retain(|piece| !piece.points.is_empty());
        pieces
    }
}
