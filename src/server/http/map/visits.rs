//! The latest visits to a zone.

use super::tables::{SpanRequest, Visit, last_rows, visits_to};
use crate::server::http::{error::HttpError, queries::registered};
use crate::server::service::Service;
use axum::Json;
use axum::extract::{Extension, Query, rejection::QueryRejection};
use serde::Serialize;

const MOST_VISITS: usize = 200;

#[derive(Serialize)]
pub(in crate::server::http) struct Visits {
    count: usize,
    /// The one that began last comes first.
    visits: Vec<Visit>,
}

pub(in crate::server::http) async fn visits(
    Extension(service): Extension<Service>,
    request: Result<Query<SpanRequest>, QueryRejection>,
) -> Result<Json<Visits>, HttpError> {
    let Query(request) = request.map_err(HttpError::bad_request)?;
    let zone = registered(&*service.queries()?, &request.id)?;
    let has_focals = zone.options().each.is_some();
    let table = visits_to(&service, zone, Vec::new(), request.span()?);
    let (mut visits, count) = last_rows::<Visit>(&service, table, MOST_VISITS).await?;
    visits.reverse();
    for visit in visits.iter_mut().filter(|_| !has_focals) {
        visit.focal.take();
    }
    Ok(Json(Visits { count, visits }))
}
