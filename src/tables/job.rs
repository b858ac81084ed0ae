//! One table in the making, from its first record to its sorted rows.

use super::collector::{Collector, RowCounts};
use super::disk::{Sorted, Sorter, Store};
use super::folds::{LegFold, SampleFold, StopFold, TripFold, VisitFold, find_encounters, replay};
use super::outcome::{Error, Finding, Summary};
use super::progress::{Progress, Stage};
use super::reports::{Objects, Reports, Share, SortRoom, Tracks};
use super::request::{Grouping, Kind, Request, Resources};
use super::result::{Table, sum_up};
use super::row::UNDATED;
use super::sketch::{Line, Sketch};
use super::track::{Fold, TrackCounts, Walker};
use super::zones::Zones;
use crate::formats;
use crate::geometry::Space;
use crate::model::{Block, Control, Id, Span, Time};
use parking_lot::Mutex;
use rayon::{ThreadPoolBuilder, prelude::*};
use std::sync::Arc;

/// The eighths of a job's memory that hold reports, and that hold all else. The rest is room to sort in.
const EIGHTHS_FOR_REPORTS: usize = 4;
const EIGHTHS_FOR_ROWS: usize = 2;

/// Makes a table of the records that it is given, in any order and from any source.
///
/// It holds the queries, and a few words for each object. All else is bounded by [`Resources::memory`].
pub(crate) struct Job {
    request: Request,
    resources: Resources,
    progress: Arc<Progress>,
    queries: Vec<(i64, Control)>,
    has_zones: bool,
    reports: Reports,
    doubts_ids: bool,
}

impl Job {
    /// `queries` are the records of the files of zones, if there are any such files.
    pub fn new(
        request: Request,
        queries: Option<Vec<Block>>,
        resources: Resources,
        progress: Arc<Progress>,
    ) -> Result<Job, Error> {
        request.check()?;
        let has_zones = queries.is_some() || request.kind.is_visits();
        if has_zones && request.kind.is_encounters() {
            return Err(Error::NeedlessZones);
        }
        let is_asked_for = |name: &str| request.by.iter().any(|asked| asked == name);
        if let Some(key) = request.kind.keys().into_iter().flatten().find(|key| key.is_zone && is_asked_for(key.name))
            && !has_zones
        {
            return Err(Error::NoZones(key.name));
        }
        let mut controls = Vec::new();
        for block in queries.unwrap_or_default() {
            let of_queries = block.controls().iter().filter(|(_, control)| control.query_id().is_some());
            controls.extend(of_queries.map(|(row, control)| (block.times()[*row as usize].micros(), control.clone())));
        }
        let reports = Reports::new(Store::new(&resources, EIGHTHS_FOR_REPORTS), request.input_columns());
        Ok(Job { request, resources, progress, queries: controls, has_zones, reports, doubts_ids: false })
    }

    /// Takes records. One that has no time gets that of the record before it.
    pub fn push(&mut self, block: &Block) -> Result<(), Error> {
        self.progress.check()?;
        self.reports.push(block)
    }

    /// Tells that the next records are of another file, which may run the other way in time.
    pub fn end_file(&mut self) {
        self.reports.end_file();
    }

    /// Tells that the ids were guessed. The job then fails if one of them turns out to stand for several objects.
    pub fn doubt_ids(&mut self) {
        self.doubts_ids = self.request.rules.space == Space::Geo;
    }

    pub fn finish(self) -> Result<Table, Error> {
        let Job { request, resources, progress, mut queries, has_zones, mut reports, doubts_ids } = self;
        let (kind, grouping, mut findings) = (request.kind, request.grouping(), Vec::new());
        if let Some(name) = reports.missing_columns.pop().filter(|_| reports.count > 0) {
            let flag = if request.by.iter().any(|asked| name == asked.as_str()) { "--by" } else { "--attrs" };
            return Err(Error::NoSuchColumn { flag, name });
        }
        // Queries among the reports count only for a table that has zones at all.
        if has_zones {
            queries.append(&mut reports.controls);
        }
        let (count, period) = (reports.count, reports.period);
        let zones = Zones::new(queries, period[0], count, &request, &mut findings)?;
        if period[1] == UNDATED && count > 0 {
            check_needs_no_times(kind, &zones)?;
        }
        let label_columns = match &grouping {
            Some(grouping) => grouping.columns.clone(),
            None => row_labels(&request, &zones),
        };
        let (objects, shares) = reports.finish();
        let pool =
            ThreadPoolBuilder::new().num_threads(resources.thread_count()).thread_name(|_| "table".into()).build()?;
        let store = Arc::new(Store::new(&resources, EIGHTHS_FOR_ROWS));
        let walk = Walk {
            request: &request,
            grouping: grouping.as_ref(),
            label_columns: &label_columns,
            objects: &objects,
            zones: &zones,
            store: &store,
            progress: &progress,
            reports: count,
            doubts_ids,
        };
        let (collectors, seen) = pool.install(|| walk.make_rows(shares))?;
        findings.extend(seen.leaps.judge().map_err(Error::SharedId)?.map(Finding::SharedId));

        let (mut counts, mut rows, mut parts) = (RowCounts::default(), Vec::new(), Vec::new());
        for collector in collectors {
            counts.add(&collector.counts);
            rows.extend(collector.rows);
            parts.extend(collector.grouper.map(|grouper| grouper.parts));
        }
        let (rows, parts) = (Sorted::new(&store, rows)?, Sorted::new(&store, parts)?);
        progress.begin(Stage::Summing, parts.rows);
        let totals = sum_up(&parts, objects.ids.len(), zones.ids.len(), &store, &progress)?;
        drop(parts);

        let TrackCounts { positions, too_fast, undated, breaks, longest_break: (longest, object) } = seen.counts;
        if breaks > 0 && kind != Kind::Stops {
            let (longest, object) = (Span::from_micros(longest), objects.ids[object as usize].clone());
            findings.push(Finding::Breaks { count: breaks, longest, object });
        }
        findings.extend((undated > 0).then_some(Finding::UndatedReports(undated)));
        findings.extend((counts.undated > 0).then_some(Finding::UndatedStays(counts.undated)));
        let RowCounts { short: short_rows, open, lost, .. } = counts;
        let (objects, lines) = (objects.ids, seen.lines);
        let summary = Summary {
            kind,
            positions,
            too_fast,
            objects: objects.len() as u64,
            rows: counts.rows,
            short_rows,
            open,
            lost,
        };
        Ok(Table {
            summary,
            findings,
            request,
            grouping,
            label_columns,
            objects,
            zones,
            has_zones,
            period,
            lines,
            rows,
            totals,
            store,
            pool,
            progress,
        })
    }
}

fn check_needs_no_times(kind: Kind, zones: &Zones) -> Result<(), Error> {
    let asker = match kind {
        Kind::Visits { interpolates: false } if zones.changes.is_empty() => return Ok(()),
        Kind::Visits { interpolates: false } => "a query that moves",
        Kind::Visits { interpolates: true } => "--interpolate",
        other => other.name(),
    };
    Err(Error::NoTimes { asker })
}

/// The columns that were asked for, and then those that the queries' events would carry.
fn row_labels(request: &Request, zones: &Zones) -> Vec<Id> {
    let mut columns = request.input_columns();
    let mut of_queries = zones.attribute_names();
    of_queries.retain(|name| !columns.contains(name));
    columns.append(&mut of_queries);
    columns
}

/// What all threads share while they walk the tracks.
struct Walk<'a> {
    request: &'a Request,
    grouping: Option<&'a Grouping>,
    label_columns: &'a [Id],
    objects: &'a Objects,
    zones: &'a Zones,
    store: &'a Arc<Store>,
    progress: &'a Progress,
    reports: u64,
    doubts_ids: bool,
}

/// What a walk shows beside the rows.
#[derive(Default)]
struct Seen {
    counts: TrackCounts,
    lines: Vec<Line>,
    leaps: formats::Tracks,
    /// There is one for each thread, if the engine is needed.
    samples: Vec<SampleFold>,
}

impl<'a> Walk<'a> {
    fn collector(&self) -> Collector<'a> {
        Collector::new(self.request, self.grouping, self.zones, &self.objects.ids, self.store)
    }

    fn make_rows(&self, shares: Vec<Share>) -> Result<(Vec<Collector<'a>>, Seen), Error> {
        let Walk { request, zones, store, progress, .. } = *self;
        let space = request.rules.space;
        let (mut collectors, mut seen) = match request.kind {
            Kind::Visits { interpolates } => self.walk(
                shares,
                || VisitFold::new(zones, space, interpolates, self.collector()),
                VisitFold::into_collector,
            )?,
            Kind::Stops => {
                self.walk(shares, || StopFold::new(request, zones, self.collector()), |fold| fold.collector)?
            }
            Kind::Trips => {
                self.walk(shares, || TripFold::new(request, zones, self.collector()), |fold| fold.collector)?
            }
            Kind::Encounters { within } => {
                let (legs, seen) = self.walk(shares, || LegFold(Sorter::new(store)), |fold| fold.0)?;
                let mut collector = self.collector();
                find_encounters(&Sorted::new(store, legs)?, space, within, &mut collector, progress)?;
                (vec![collector], seen)
            }
        };
        if !seen.samples.is_empty() {
            let samples = Sorted::new(store, seen.samples.drain(..).map(|fold| fold.samples))?;
            let mut collector = self.collector();
            replay(&samples, zones, &self.objects.ids, self.label_columns, space, &mut collector, progress)?;
            collectors.push(collector);
        }
        collectors.par_iter_mut().for_each(Collector::close);
        Ok((collectors, seen))
    }

    fn walker<F: Fold>(&self, fold: F) -> Walker<'a, F> {
        let keeps_undated = self.request.kind == Kind::Visits { interpolates: false };
        Walker::new(fold, self.request.rules, &self.objects.ranks, self.label_columns, keeps_undated)
    }

    /// Each thread takes shares until none is left, and walks them with a fold of its own.
    fn walk<F: Fold, T: Send>(
        &self,
        shares: Vec<Share>,
        new_fold: impl Fn() -> F + Sync,
        outcome: impl Fn(F) -> T + Sync,
    ) -> Result<(Vec<T>, Seen), Error> {
        let (needs_engine, needs_sketch) = (!self.zones.changes.is_empty(), self.request.is_for_page);
        self.progress.begin(Stage::Walking, self.reports * (1 + u64::from(needs_engine) + u64::from(needs_sketch)));
        let shares = Mutex::new(shares);
        let work = || {
            let (mut walker, mut room, mut seen) = (self.walker(new_fold()), SortRoom::default(), Seen::default());
            let mut samples = needs_engine.then(|| self.walker(SampleFold::new(Sorter::new(self.store))));
            let mut sketch = needs_sketch.then(|| self.walker(Sketch::new(self.objects.ids.len(), self.reports)));
            for share in std::iter::from_fn(|| shares.lock().pop()) {
                let tracks = share.sort(&mut room, self.store, self.progress)?;
                walker.walk(&tracks, self.progress)?;
                samples.iter_mut().try_for_each(|walker| walker.walk(&tracks, self.progress))?;
                sketch.iter_mut().try_for_each(|walker| walker.walk(&tracks, self.progress))?;
                if self.doubts_ids {
                    self.look_for_leaps(&tracks, &mut seen.leaps)?;
                }
            }
            seen.counts = walker.counts;
            seen.samples.extend(samples.map(|walker| walker.fold));
            seen.lines.extend(sketch.into_iter().flat_map(|walker| walker.fold.lines));
            Ok::<_, Error>((outcome(walker.fold), seen))
        };
        let (mut outcomes, mut all) = (Vec::new(), Seen::default());
        // After a failure the other threads need not go on.
        for result in rayon::broadcast(|_| work().inspect_err(|_| shares.lock().clear())) {
            let (outcome, seen) = result?;
            outcomes.push(outcome);
            all.counts.add(&seen.counts);
            all.lines.extend(seen.lines);
            all.leaps.append(seen.leaps);
            all.samples.extend(seen.samples);
        }
        all.lines.sort_by_key(|(object, _)| *object);
        Ok((outcomes, all))
    }

    fn look_for_leaps(&self, tracks: &Tracks, leaps: &mut formats::Tracks) -> Result<(), Error> {
        tracks.for_each_page(|page| {
            for own in page.rows.chunk_by(|a, b| a.number == b.number) {
                let id = &self.objects.ids[self.objects.ranks[own[0].number as usize] as usize];
                let dated = own.iter().filter(|report| report.at.is_somewhere() && report.t != UNDATED);
                leaps.extend(id, dated.map(|report| (Time::from_micros(report.t), [report.at.x, report.at.y])));
            }
            Ok(())
        })
    }
}
