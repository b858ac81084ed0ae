//! Reads the tables of whole tracks row by row, so that the map says just what their routes say.

use crate::formats::OutputFormat;
use crate::model::{CompiledQuery, Id, Time};
use crate::server::http::error::HttpError;
use crate::server::search::TableRequest;
use crate::server::service::{CommandError, Service};
use crate::tables::{Kind, MaxGap, Request, TrackRules, USUAL_STOP_RADIUS};
use axum::http::StatusCode;
use jiff::tz::TimeZone;
use serde::{Deserialize, Deserializer, Serialize, de, de::DeserializeOwned};
use std::{collections::VecDeque, fmt::Display, sync::Arc};

/// A request about an object or a zone. The id is no part of the path, where a browser would take `..` for a folder.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::server::http) struct SpanRequest {
    pub(super) id: Id,
    from: f64,
    until: f64,
}

impl SpanRequest {
    pub(super) fn span(&self) -> Result<[Time; 2], HttpError> {
        let (from, until) = (time_of("from", self.from)?, time_of("until", self.until)?);
        if from > until { Err(HttpError::bad_request("from is later than until")) } else { Ok([from, until]) }
    }
}

pub(super) fn time_of(parameter: &str, seconds: f64) -> Result<Time, HttpError> {
    if seconds.abs() < 1e11 {
        Ok(Time::from_seconds(seconds))
    } else {
        Err(HttpError::bad_request(format!("{parameter}: {seconds} is not a time in seconds")))
    }
}

/// A row of `visits`.
#[derive(Deserialize, Serialize)]
pub(super) struct Visit {
    pub object: Id,
    /// Unless the query is an `each`, a column of this name is one of the user's.
    #[serde(default)]
    pub focal: serde_json::Value,
    #[serde(deserialize_with = "read_date")]
    pub entered: Time,
    pub seconds: f64,
    pub start: String,
    pub end: String,
    pub fixes: u64,
}

pub(super) fn read_date<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Time, D::Error> {
    let text = String::deserialize(deserializer)?;
    Time::parse(&text).ok_or_else(|| de::Error::custom(format!("{text:?} is no date")))
}

/// A request with the server's defaults. With no `objects`, it is about all.
pub(super) fn table_of(service: &Service, kind: Kind, objects: Vec<Id>, span: [Time; 2]) -> TableRequest {
    let settings = &service.tenant.core.cores.setup.settings;
    let rules = TrackRules {
        space: settings.space,
        max_gap: MaxGap::Usual,
        stop_radius: USUAL_STOP_RADIUS,
        ttl: settings.ttl,
        skip_faster_than: settings.skip_faster_than,
    };
    let table = Request {
        kind,
        rules,
        objects: objects.into_iter().collect(),
        min_stay: None,
        margin: None,
        by: Vec::new(),
        attrs: Vec::new(),
        timezone: TimeZone::UTC,
        is_for_geojson: false,
        is_for_page: false,
    };
    TableRequest { table, zones: None, span, format: OutputFormat::Ndjson }
}

pub(super) fn visits_to(
    service: &Service,
    zone: Arc<CompiledQuery>,
    objects: Vec<Id>,
    span: [Time; 2],
) -> TableRequest {
    TableRequest { zones: Some(vec![zone]), ..table_of(service, Kind::Visits { interpolates: false }, objects, span) }
}

fn unreadable(cause: impl Display) -> HttpError {
    HttpError(StatusCode::INTERNAL_SERVER_ERROR, format!("the history cannot be read: {cause}"))
}

/// The rows come in the order in which they began.
pub(super) async fn for_each_row<T: DeserializeOwned>(
    service: &Service,
    request: TableRequest,
    mut take: impl FnMut(T),
) -> Result<(), HttpError> {
    let mut table = service.reads()?.table(request).await.map_err(CommandError::from)?;
    let mut text = Vec::new();
    while let Some(chunk) = table.chunks.recv().await {
        text.extend(chunk.map_err(unreadable)?);
        let whole_lines = text.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        for row in serde_json::Deserializer::from_slice(&text[..whole_lines]).into_iter() {
            take(row.map_err(unreadable)?);
        }
        text.drain(..whole_lines);
    }
    Ok(())
}

/// Gives up to `most` rows from the table's end, and the number of all.
pub(super) async fn last_rows<T: DeserializeOwned>(
    service: &Service,
    request: TableRequest,
    most: usize,
) -> Result<(Vec<T>, usize), HttpError> {
    let (mut rows, mut count) = (VecDeque::new(), 0);
    for_each_row(service, request, |row| {
        count += 1;
        if rows.len() == most {
            rows.pop_front();
        }
        rows.push_back(row);
    })
    .await?;
    Ok((rows.into(), count))
}
