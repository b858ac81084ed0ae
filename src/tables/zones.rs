//! The queries of a job: the zones that stay as they are, with their index, and the others, which need the engine.

use super::outcome::{Error, Finding};
use super::request::{Kind, Request};
use super::row::NOBODY;
use crate::geometry::{EdgeGrid, Level, Point, Rect, Shape};
use crate::model::{Attrs, CompiledQuery, Control, Id, Query, Span, Time};
use crate::schemes::FixedFences;
use std::sync::Arc;

pub(super) struct Zones {
    /// Every version of every query, in order of id and then of time. Rows name a zone by its place here.
    pub queries: Vec<Arc<CompiledQuery>>,
    pub ids: Vec<Id>,
    /// For each version, the last one of its id. Totals go by that.
    pub last_versions: Vec<u32>,
    /// The fences that are the same for all reports.
    pub fixed: FixedFences,
    /// For `--interpolate`: the edges of those that are plain polygons, and an index of the others.
    pub edges: Option<(EdgeGrid, FixedFences)>,
    /// What happens to all other queries, in order of time. Each comes with the version that it puts or cancels.
    pub changes: Vec<(i64, u32, Control)>,
}

impl Zones {
    /// `controls` are in the order in which they came. No report is dated before `first_report`.
    pub fn new(
        mut controls: Vec<(i64, Control)>,
        first_report: i64,
        reports: u64,
        request: &Request,
        findings: &mut Vec<Finding>,
    ) -> Result<Zones, Error> {
        controls.sort_by(|(t, one), (other_t, other)| (one.query_id(), t).cmp(&(other.query_id(), other_t)));
        let (mut queries, mut last_versions, mut fixed, mut changes) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let mut has_nearest = false;
        for history in controls.chunk_by(|(_, one), (_, other)| one.query_id() == other.query_id()) {
            // Of all that comes before the first report, only the outcome counts.
            let history = &history[history.partition_point(|(t, _)| *t <= first_report).saturating_sub(1)..];
            let first_version = queries.len();
            for (t, control) in history {
                let control = match control {
                    Control::Query(query) if !query.is_nearest() => {
                        queries.push(with_margin(query, request)?);
                        Control::Query(queries[queries.len() - 1].clone())
                    }
                    Control::Query(query) => {
                        has_nearest = true;
                        Control::Cancel(query.id.clone())
                    }
                    other => other.clone(),
                };
                let Some(query) = queries[first_version..].last() else { continue };
                let version = queries.len() as u32 - 1;
                if history.len() == 1 && *t <= first_report && query.fence().is_some() {
                    fixed.push(version);
                } else {
                    check_fits_engine(query, request.kind)?;
                    changes.push((*t, version, control));
                }
            }
            last_versions.resize(queries.len(), (queries.len() as u32).wrapping_sub(1));
        }
        changes.sort_by_key(|(t, ..)| *t);
        if has_nearest {
            findings.push(Finding::NearestQuery);
        }
        let has_crossings = queries.iter().any(|query| query.options().tells_crossings());
        if has_crossings && request.kind == (Kind::Visits { interpolates: false }) {
            findings.push(Finding::Crossings);
        }
        let shapes = fixed.iter().filter_map(|&zone| Some((zone, queries[zone as usize].fence()?)));
        let lookups = if request.kind.is_visits() { reports } else { 0 };
        let is_for_legs = request.kind == Kind::Visits { interpolates: true };
        let (space, is_straight) = (request.rules.space, |(_, shape): &(u32, &Shape)| shape.has_straight_edges());
        let edges = is_for_legs.then(|| EdgeGrid::new(shapes.clone().filter(is_straight))).flatten();
        let curved = shapes.clone().filter(|shape| !is_straight(shape));
        let edges = edges.map(|grid| (grid, FixedFences::new(space, curved, lookups, true)));
        let index = FixedFences::new(space, shapes, lookups, is_for_legs && edges.is_none());
        let ids = queries.iter().map(|query| query.id.clone()).collect();
        Ok(Zones { queries, ids, last_versions, fixed: index, edges, changes })
    }

    #[inline(always)]
    pub fn shape(&self, zone: u32) -> &Shape {
        self.queries[zone as usize].fence().expect("only fences are in the index")
    }

    /// The smallest zone that holds an object, or else the smallest that has it in its margin, or else [`NOBODY`].
    pub fn holding(&self, at: Point, t: i64, attrs: &Attrs) -> u32 {
        let mut best = (true, f64::INFINITY, NOBODY);
        self.fixed.visit_around(at, |zone| {
            let (query, shape) = (&self.queries[zone as usize], self.shape(zone));
            let (level, Rect { min, max }) = (shape.level(at), shape.bounds());
            let rank = (level == Level::Margin, (max.x - min.x) * (max.y - min.y), zone);
            if level != Level::Out
                && rank < best
                && query.is_active_at(Time::from_micros(t))
                && query.filter().matches_object(attrs, || Span::ZERO, || None)
            {
                best = rank;
            }
        });
        best.2
    }

    /// A row's keys, with the last version of each zone.
    pub fn keys_in_totals(&self, kind: Kind, mut keys: [u32; 3]) -> [u32; 3] {
        for (key, column) in keys.iter_mut().zip(kind.keys()) {
            if *key != NOBODY && column.is_some_and(|column| column.is_zone) {
                *key = self.last_versions[*key as usize];
            }
        }
        keys
    }

    /// The attributes that the queries' events would carry, in order of name.
    pub fn attribute_names(&self) -> Vec<Id> {
        let mut names = Vec::from_iter(self.queries.iter().flat_map(|query| query.options().attrs.iter().flatten()));
        names.sort_unstable();
        names.dedup();
        names.into_iter().cloned().collect()
    }
}

fn with_margin(query: &Arc<CompiledQuery>, request: &Request) -> Result<Arc<CompiledQuery>, Error> {
    if request.margin.is_none() || query.options().margin.is_some() {
        return Ok(query.clone());
    }
    let definition = Query { margin: request.margin, ..query.definition().into_owned() };
    let compiled = CompiledQuery::new(query.id.clone(), definition, request.rules.space);
    compiled.map(Arc::new).map_err(|cause| Error::BadMargin { query: query.id.clone(), cause })
}

/// The engine knows objects only at their reports, and tells only of stays.
fn check_fits_engine(query: &CompiledQuery, kind: Kind) -> Result<(), Error> {
    let asker = match kind {
        Kind::Visits { interpolates: false } => return Ok(()),
        Kind::Visits { interpolates: true } => "--interpolate",
        other => other.name(),
    };
    let (is_fence, query) = (query.fence().is_some(), query.id.clone());
    Err(if is_fence { Error::ChangingQuery { query, asker } } else { Error::MovingQuery { query, asker } })
}
