//! Stays in the queries that move or change. The engine finds them, and is told to forget each object at every break.

use super::samples::{Happening, Sample};
use crate::dssp::{Sequencer, Settings};
use crate::geometry::Space;
use crate::model::{Attrs, Block, Control, EventKind, EventRow, Id, Reason, Time};
use crate::runtime::InlineRuntime;
use crate::schemes::{self, DEFAULT_PIPELINE};
use crate::tables::collector::{Collector, OpenRow};
use crate::tables::disk::Sorted;
use crate::tables::outcome::Error;
use crate::tables::progress::{Progress, Stage};
use crate::tables::row::{End, NOBODY, Places, Start, UNDATED};
use crate::tables::values::{Labels, changes_in};
use crate::tables::zones::Zones;
use hashbrown::HashMap;
use std::{collections::VecDeque, mem, sync::Arc};

/// The engine is run once about this many records wait. All their events are then held at once.
const BATCH: usize = 4096;

/// What is known of an object at the time of the event at hand.
#[derive(Default)]
struct Object {
    /// How many reports it has made, and how many of them at the time of its last.
    reports: u32,
    last_reports: (i64, u32),
    /// When the latest piece of its track began and ended, and how.
    start: Option<(i64, Start)>,
    end: Option<(i64, End)>,
    labels: Labels,
    /// Its open stays, by the last version of their query and by their focal object. Each has its own version, and in
    /// its `fixes` the reports that came before it.
    stays: HashMap<[u32; 2], (u32, OpenRow)>,
}

impl Object {
    fn reports_before(&self, t: i64) -> u32 {
        self.reports.wrapping_sub(if self.last_reports.0 == t { self.last_reports.1 } else { 0 })
    }
}

/// Pairs the engine's events into stays.
struct Recorder<'a, 'b> {
    zones: &'a Zones,
    ranks: HashMap<&'a Id, u32>,
    objects: Vec<Object>,
    /// What the engine has been given, and the events have yet to come to.
    samples: VecDeque<(Sample, Labels)>,
    changes: &'a [(i64, u32, Control)],
    /// The present version of each query.
    versions: HashMap<&'a Id, u32>,
    collector: &'a mut Collector<'b>,
}

impl Recorder<'_, '_> {
    fn advance_to(&mut self, t: i64) {
        while let Some(&(_, version, _)) = self.changes.first().filter(|(due, ..)| *due <= t) {
            self.versions.insert(&self.zones.ids[version as usize], version);
            self.changes = &self.changes[1..];
        }
        while let Some((sample, labels)) = self.samples.pop_front_if(|(sample, _)| sample.t <= t) {
            let object = &mut self.objects[sample.object as usize];
            if labels != object.labels {
                for (_, stay) in object.stays.values_mut() {
                    self.collector.extend(stay, sample.t, 0.0, &object.labels);
                }
                object.labels = labels;
            }
            match sample.happening() {
                Happening::Report(start) => {
                    let before = object.reports_before(sample.t);
                    object.reports = object.reports.wrapping_add(1);
                    object.last_reports = (sample.t, object.reports.wrapping_sub(before));
                    if start != Start::Entered {
                        object.start = Some((sample.t, start));
                    }
                }
                Happening::Set => {}
                Happening::End(end) => object.end = Some((sample.t, end)),
            }
        }
    }

    fn add_event(&mut self, event: &EventRow) {
        let t = event.t.micros();
        self.advance_to(t);
        let (rank, focal) = (self.ranks[&event.object], self.ranks.get(&event.focal).copied().unwrap_or(NOBODY));
        let version = self.versions[&event.query];
        let key = [self.zones.last_versions[version as usize], focal];
        let followed = self.zones.queries[version as usize].options().follow.as_ref();
        let center = self.ranks.get(followed.unwrap_or(&event.focal)).map(|&rank| &self.objects[rank as usize]);
        let both = [Some(&self.objects[rank as usize]), center].into_iter().flatten();
        if event.kind == EventKind::Enter {
            let start = both.filter_map(|it| it.start).find(|(when, _)| *when == t).map_or(Start::Entered, |it| it.1);
            let object = &mut self.objects[rank as usize];
            let mut stay = OpenRow::new(t, start, Places::at(event.at), &object.labels);
            stay.fixes = object.reports_before(t);
            object.stays.insert(key, (version, stay));
        } else if event.kind == EventKind::Exit {
            let is_gone = event.reason.is_some_and(|reason| reason != Reason::Ended || center.is_some());
            let of_track = both.filter_map(|it| it.end).find(|(when, _)| is_gone && *when == t).map(|it| it.1);
            let end = of_track.unwrap_or(if event.reason.is_some() { End::Ended } else { End::Left });
            let object = &mut self.objects[rank as usize];
            let (version, mut stay) = object.stays.remove(&key).expect("every exit has had its enter");
            let reports = if of_track.is_some() { object.reports } else { object.reports_before(t) };
            stay.fixes = reports.wrapping_sub(stay.fixes);
            self.collector.extend(&mut stay, t, 0.0, &object.labels);
            self.collector.add(stay, [version, focal, rank], end);
        }
    }
}

/// Makes records of the samples, and runs the engine on them.
struct Feeder<'a> {
    ids: &'a [Id],
    changes: &'a [(i64, u32, Control)],
    /// The attributes that the engine has of each object.
    attrs: Vec<Attrs>,
    block: Block,
    /// The time of the step at hand, and the objects whose tracks break at it.
    now: i64,
    leaving: Vec<u32>,
    sequencer: Sequencer,
    runtime: InlineRuntime,
}

impl Feeder<'_> {
    /// Objects leave in a step of their own, after their last reports have counted.
    fn end_step(&mut self) {
        if !self.leaving.is_empty() {
            self.block.push_tick(Time::from_micros(self.now));
        }
        for object in self.leaving.drain(..) {
            self.block.push_remove(self.ids[object as usize].clone(), Time::from_micros(self.now));
            self.attrs[object as usize] = Attrs::default();
        }
    }

    fn begin_step(&mut self, t: i64) {
        self.now = t;
        while let Some((due, _, control)) = self.changes.first().filter(|(due, ..)| *due <= t) {
            let due = if *due == UNDATED { Time::NONE } else { Time::from_micros(*due) };
            match control {
                Control::Query(query) => self.block.push_query(query.clone(), due),
                Control::Cancel(id) => self.block.push_cancel(id.clone(), due),
                Control::Tick => {}
            }
            self.changes = &self.changes[1..];
        }
    }

    fn push(&mut self, sample: &Sample, attrs: &Attrs) {
        let (id, t) = (self.ids[sample.object as usize].clone(), Time::from_micros(sample.t));
        match sample.happening() {
            Happening::Report(_) => self.block.push_position(id, t, sample.at),
            Happening::Set => self.block.push_set(id, t),
            Happening::End(_) => return self.leaving.push(sample.object),
        }
        let known = mem::replace(&mut self.attrs[sample.object as usize], attrs.clone());
        for (name, _) in known.entries().iter().filter(|(name, _)| attrs.get(name).is_none()) {
            self.block.push_attr(name.clone(), None);
        }
        for (name, value) in attrs.entries().iter().filter(|(name, value)| known.get(name) != Some(value)) {
            self.block.push_attr(name.clone(), Some(value.clone()));
        }
    }

    fn run(&mut self, recorder: &mut Recorder) -> Result<(), Error> {
        let mut epochs: Vec<_> = self.sequencer.feed(Arc::new(mem::take(&mut self.block))).collect();
        epochs.extend(self.sequencer.close());
        for output in self.runtime.run(epochs) {
            for (batch, rows) in output.runs() {
                for event in &batch.rows()[rows] {
                    recorder.add_event(event);
                }
            }
        }
        recorder.advance_to(self.now);
        recorder.collector.check()
    }
}

pub(crate) fn replay(
    samples: &Sorted<Sample>,
    zones: &Zones,
    ids: &[Id],
    label_columns: &[Id],
    space: Space,
    collector: &mut Collector,
    progress: &Progress,
) -> Result<(), Error> {
    progress.begin(Stage::Joining, samples.rows);
    let topology = schemes::pipeline(DEFAULT_PIPELINE).expect("the default pipeline is built in");
    let settings = Settings { space, keeps_speeds: true, ..Settings::default() };
    let mut feeder = Feeder {
        ids,
        changes: &zones.changes,
        attrs: vec![Attrs::default(); ids.len()],
        block: Block::default(),
        now: UNDATED,
        leaving: Vec::new(),
        sequencer: Sequencer::new(&settings),
        runtime: InlineRuntime::new(&topology, &settings, 1, 0),
    };
    let mut recorder = Recorder {
        zones,
        ranks: ids.iter().zip(0..).collect(),
        objects: ids.iter().map(|_| Object::default()).collect(),
        samples: VecDeque::new(),
        changes: &zones.changes,
        versions: HashMap::new(),
        collector,
    };
    samples.for_each(|sample, tail| {
        if sample.t != feeder.now {
            feeder.end_step();
            if feeder.block.len() >= BATCH {
                progress.advance(feeder.block.len())?;
                feeder.run(&mut recorder)?;
            }
            feeder.begin_step(sample.t);
        }
        let attrs = Attrs::from_changes(&Vec::from_iter(changes_in(tail)));
        feeder.push(sample, &attrs);
        recorder.samples.push_back((*sample, Labels::of(&attrs, label_columns)));
        Ok(())
    })?;
    feeder.end_step();
    feeder.run(&mut recorder)
}
