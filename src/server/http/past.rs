//! The routes for tracks and for the tables of whole tracks.

use super::error::HttpError;
use super::queries::registered;
use crate::formats::OutputFormat;
use crate::history::Selection;
use crate::model::{Id, Span, Time, WrittenTime, parse_duration, parse_zone};
use crate::server::search::{TableRequest, for_answer_of};
use crate::server::service::{CommandError, Service};
use crate::tables::{Kind, MaxGap, Request, TrackRules, USUAL_STOP_RADIUS};
use axum::extract::{Extension, MatchedPath, Path, Query};
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::{Json, body::Body};
use clap::ValueEnum;
use jiff::tz::TimeZone;
use serde_json::{Map, Value, json};
use std::{fmt::Display, num::NonZeroUsize, str::FromStr};

const DEFAULT_PAGE: usize = 1000;
const LARGEST_PAGE: usize = 10_000;

/// The guard has refused those that the route does not know.
#[derive(serde::Deserialize)]
#[serde(transparent)]
pub(super) struct Parameters(Vec<(String, String)>);

impl Parameters {
    fn all(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    fn read<T, E: Display>(
        &self,
        name: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>, HttpError> {
        let mut values = self.all(name);
        let value =
            values.next().map(parse).transpose().map_err(|cause| HttpError::bad_request(format!("{name}: {cause}")))?;
        if values.next().is_some() { Err(HttpError::bad_request(format!("{name} is given twice"))) } else { Ok(value) }
    }

    fn get<T: FromStr<Err: Display>>(&self, name: &'static str) -> Result<Option<T>, HttpError> {
        self.read(name, str::parse)
    }

    fn duration(&self, name: &'static str) -> Result<Option<Span>, HttpError> {
        Ok(self.read(name, parse_duration)?.map(Into::into))
    }

    /// Names that are parted by commas.
    fn names(&self, name: &'static str) -> Vec<String> {
        self.all(name).flat_map(|names| names.split(',')).map(|name| name.trim().into()).collect()
    }

    fn timezone(&self, service: &Service) -> Result<TimeZone, HttpError> {
        let usual = service.server.ingest.options.timezone.clone();
        Ok(self.read("timezone", parse_zone)?.or(usual).unwrap_or(TimeZone::UTC))
    }

    fn span(&self, zone: &TimeZone) -> Result<[Time; 2], HttpError> {
        let time = |text: &str| WrittenTime::from_json(&text.into())?.in_zone(zone);
        let (from, until) =
            (self.read("from", time)?.unwrap_or(Time::NONE), self.read("until", time)?.unwrap_or(Selection::END));
        if from > until { Err(HttpError::bad_request("from is later than until")) } else { Ok([from, until]) }
    }
}

pub(super) async fn track(
    Extension(service): Extension<Service>,
    Path(id): Path<String>,
    Query(parameters): Query<Parameters>,
) -> Result<Response, HttpError> {
    let span = parameters.span(&parameters.timezone(&service)?)?;
    let limit = parameters.get("limit")?.map_or(DEFAULT_PAGE, NonZeroUsize::get).min(LARGEST_PAGE);
    let page =
        service.reads()?.track(id.into(), span, parameters.get("after")?, limit).await.map_err(CommandError::from)?;
    let [x, y] = service.server.ingest.context.space.axes();
    Ok(for_answer_of(8 * page.points.len(), || {
        let mut points = Vec::new();
        for point in page.points {
            let attrs: Map<String, Value> =
                point.attrs.iter().map(|(name, value)| (name.as_str().into(), json!(value))).collect();
            points.push(json!({"t": point.t, x: point.at.x, y: point.at.y, "attrs": attrs}));
        }
        let mut reply = json!({"points": points});
        if let Some(next) = page.next {
            reply["next"] = next.to_string().into();
        }
        Json(reply).into_response()
    }))
}

fn table_request(service: &Service, kind: Kind, parameters: &Parameters) -> Result<TableRequest, HttpError> {
    let settings = &service.tenant.core.cores.setup.settings;
    let max_gap = |text: &str| {
        if text == "off" { Ok(MaxGap::Off) } else { parse_duration(text).map(|gap| MaxGap::Given(gap.into())) }
    };
    let rules = TrackRules {
        space: settings.space,
        max_gap: parameters.read("max_gap", max_gap)?.unwrap_or(MaxGap::Usual),
        stop_radius: parameters.get("stop_radius")?.unwrap_or(USUAL_STOP_RADIUS),
        ttl: parameters.duration("ttl")?.or(settings.ttl),
        skip_faster_than: parameters.get("skip_faster_than")?.or(settings.skip_faster_than),
    };
    let format = parameters.read("output", |text| OutputFormat::from_str(text, true))?.unwrap_or(OutputFormat::Csv);
    let table = Request {
        kind,
        rules,
        objects: parameters.all("object").map(Id::new).collect(),
        min_stay: parameters.duration("min_stay")?,
        margin: parameters.get("margin")?,
        by: parameters.names("by"),
        attrs: parameters.names("attrs"),
        timezone: parameters.timezone(service)?,
        is_for_geojson: format == OutputFormat::Geojson,
        is_for_page: false,
    };
    let view = service.queries()?;
    let mut zones = parameters.all("query").map(|id| registered(&view, &Id::new(id))).collect::<Result<Vec<_>, _>>()?;
    if zones.is_empty() && matches!(kind, Kind::Visits { .. }) {
        zones.extend(view.queries.values().cloned());
    }
    Ok(TableRequest {
        span: parameters.span(&table.timezone)?,
        zones: (!zones.is_empty()).then_some(zones),
        table,
        format,
    })
}

pub(super) async fn table(
    Extension(service): Extension<Service>,
    route: MatchedPath,
    Query(parameters): Query<Parameters>,
) -> Result<Response, HttpError> {
    let kind = match route.as_str() {
        "/v1/visits" => Kind::Visits { interpolates: parameters.get("interpolate")?.unwrap_or(false) },
        "/v1/stops" => Kind::Stops,
        "/v1/trips" => Kind::Trips,
        _ => Kind::Encounters {
            within: parameters.get("within")?.ok_or(HttpError::bad_request("give ?within=… in metres"))?,
        },
    };
    let request = table_request(&service, kind, &parameters)?;
    let (content_type, extension) = match request.format {
        OutputFormat::Csv => ("text/csv; charset=utf-8", "csv"),
        OutputFormat::Ndjson => ("application/x-ndjson", "ndjson"),
        OutputFormat::Geojson => ("application/geo+json", "geojson"),
        OutputFormat::Msgpack => ("application/vnd.msgpack", "msgpack"),
        OutputFormat::Parquet => ("application/vnd.apache.parquet", "parquet"),
        OutputFormat::Arrow => ("application/vnd.apache.arrow.file", "arrow"),
    };
    let table = service.reads()?.table(request).await.map_err(CommandError::from)?;
    // The body keeps the service, and so its seat.
    let chunks = futures_util::stream::unfold((table, service), async |(mut table, service)| {
        Some((table.chunks.recv().await?, (table, service)))
    });
    let name = format!("attachment; filename={}.{extension}", kind.name());
    Ok(([(CONTENT_TYPE, content_type.into()), (CONTENT_DISPOSITION, name)], Body::from_stream(chunks)).into_response())
}
