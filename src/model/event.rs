//! Changes to answers: one at a time for the library, and in columns for the formats.

use super::{EventExtras, Id, Meta, Span, Time, Value};
use crate::geometry::Point;
use std::ops::Range;

/// What happened to an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EventKind {
    /// An object joined the answer.
    Enter,
    /// An object left the answer.
    Exit,
    /// An object has been in the answer for the query's dwell time.
    Dwell,
    /// The ordered list of a nearest query changed.
    Nearest,
    /// An object passed through the shape between two of its reports, and was a member neither before nor after.
    Cross,
}

impl EventKind {
    /// The name that the output formats use.
    pub fn name(self) -> &'static str {
        match self {
            EventKind::Enter => "enter",
            EventKind::Exit => "exit",
            EventKind::Dwell => "dwell",
            EventKind::Nearest => "nearest",
            EventKind::Cross => "cross",
        }
    }
}

/// Why an object left an answer, when it was not by moving or by its attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Reason {
    /// The query is no longer active, or lost its focal object.
    Ended,
    /// The object was removed.
    Removed,
    /// The object was silent for longer than the time to live.
    Expired,
}

impl Reason {
    /// The name that the output formats use.
    pub fn name(self) -> &'static str {
        match self {
            Reason::Ended => "ended",
            Reason::Removed => "removed",
            Reason::Expired => "expired",
        }
    }
}

/// A change to the answer of a query.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Event {
    /// For a fixed shape the object's own time, and otherwise the clock. `None` until a record has had a time.
    pub t: Option<Time>,
    /// What happened.
    pub kind: EventKind,
    /// The query whose answer changed.
    pub query: Id,
    /// For an `each` query, the object whose answer changed.
    pub focal: Option<Id>,
    /// The object that entered, left, dwelt or crossed.
    pub object: Option<Id>,
    /// Where the object was once it had entered, left or crossed.
    pub position: Option<[f64; 2]>,
    /// Why the object left, if not by moving or by its attributes.
    pub reason: Option<Reason>,
    /// For a dwell, when its timer started. For an exit of a [`timed`](crate::Query::timed) query, when the stay began.
    pub since: Option<Time>,
    /// For a dwell, the time of the object's last report.
    pub seen: Option<Time>,
    /// For a nearest query, the whole list, nearest first.
    pub objects: Vec<Id>,
    /// The query's [`meta`](crate::Query::meta).
    pub meta: Option<Meta>,
    /// The attributes named by [`Query::attrs`](crate::Query::attrs) that the object has, in order of name.
    pub attrs: Vec<(Id, Value)>,
}

/// An [`Event`] without allocations. An absent id is empty, an absent time [`Time::NONE`].
#[derive(Clone, Debug)]
pub(crate) struct EventRow {
    pub t: Time,
    pub query: Id,
    pub focal: Id,
    pub object: Id,
    /// Where an enter or an exit took place.
    pub at: Point,
    pub kind: EventKind,
    pub reason: Option<Reason>,
    /// Where a dwell's start or a nearest event's list lies in the batch. An enter or an exit has an [`ExtrasNo`] here,
    /// unless it has a start as a dwell does.
    detail: u32,
    has_start: bool,
}

impl EventRow {
    #[inline]
    pub fn new(t: Time, kind: EventKind, query: Id, focal: Id, object: Id, at: Point) -> EventRow {
        EventRow { t, query, focal, object, at, kind, reason: None, detail: 0, has_start: false }
    }

    /// An event of a purged object is kept as an enter of nobody. It keeps its query, so that it reaches the same
    /// subscribers.
    #[inline]
    pub fn is_erased(&self) -> bool {
        self.kind == EventKind::Enter && self.object.is_empty()
    }
}

/// The `since` and the `seen` of an event.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StayTimes {
    pub since: Time,
    pub seen: Time,
}

/// The place of an event's extras in its batch, counted from 1. It is 0 if there are none.
type ExtrasNo = u32;

#[derive(Clone, Debug, Default)]
pub(crate) struct EventBatch {
    rows: Vec<EventRow>,
    starts: Vec<(StayTimes, ExtrasNo)>,
    list_ends: Vec<(u32, ExtrasNo)>,
    listed: Vec<Id>,
    extras: Vec<EventExtras>,
}

impl EventBatch {
    /// Appends an enter, an exit or a cross.
    #[inline]
    pub fn push(&mut self, row: EventRow) {
        self.rows.push(row);
    }

    /// As [`push`](Self::push), but the row is built in its place.
    #[inline(always)]
    pub fn push_in_place(&mut self, row: impl FnOnce() -> EventRow) {
        super::push_in_place(&mut self.rows, row);
    }

    /// Appends a dwell, or an exit that tells when its stay began.
    fn push_with_times(&mut self, row: EventRow, times: StayTimes) {
        self.rows.push(EventRow { detail: self.starts.len() as u32, has_start: true, ..row });
        self.starts.push((times, 0));
    }

    pub fn push_nearest(&mut self, t: Time, query: Id, focal: Id, objects: &[Id]) {
        let row = EventRow::new(t, EventKind::Nearest, query, focal, Id::default(), Point::NOWHERE);
        self.rows.push(EventRow { detail: self.list_ends.len() as u32, ..row });
        self.listed.extend_from_slice(objects);
        self.list_ends.push((self.listed.len() as u32, 0));
    }

    /// Appends a row of another batch.
    #[inline]
    pub fn push_copy(&mut self, source: &EventBatch, row: &EventRow) {
        self.push_with(row.clone(), source.stay_times(row), source.objects(row));
        if let Some(extras) = source.extras(row) {
            self.set_extras(self.rows.len() - 1, extras.clone());
        }
    }

    /// As [`push_copy`](Self::push_copy), but leaves the source's row without its ids. Copying a long id would write to
    /// memory that is seldom in the cache.
    #[inline]
    pub fn push_taken(&mut self, source: &mut EventBatch, row: usize) {
        let EventRow { query, focal, object, .. } = &mut source.rows[row];
        let ids = [query, focal, object].map(std::mem::take);
        self.push_copy(source, &source.rows[row]);
        let pushed = self.rows.last_mut().expect("a row was just pushed");
        [pushed.query, pushed.focal, pushed.object] = ids;
    }

    pub fn set_extras(&mut self, row: usize, extras: EventExtras) {
        self.extras.push(extras);
        let (row, no) = (&mut self.rows[row], self.extras.len() as ExtrasNo);
        match row.kind {
            EventKind::Nearest => self.list_ends[row.detail as usize].1 = no,
            _ if row.has_start => self.starts[row.detail as usize].1 = no,
            _ => row.detail = no,
        }
    }

    /// Gives each event the extras that `find` has for it, if any.
    pub fn add_extras(&mut self, find: impl Fn(&EventRow) -> Option<EventExtras>) {
        for row in 0..self.rows.len() {
            if let Some(extras) = find(&self.rows[row]) {
                self.set_extras(row, extras);
            }
        }
    }

    #[inline]
    pub fn extras(&self, row: &EventRow) -> Option<&EventExtras> {
        if self.extras.is_empty() {
            return None;
        }
        let no = match row.kind {
            EventKind::Nearest => self.list_ends[row.detail as usize].1,
            _ if row.has_start => self.starts[row.detail as usize].1,
            _ => row.detail,
        };
        self.extras.get(no.checked_sub(1)? as usize)
    }

    /// Appends an event of any kind. `times` count only for a dwell or an exit, and `objects` only for a nearest event.
    #[inline]
    pub fn push_with(&mut self, row: EventRow, times: StayTimes, objects: &[Id]) {
        match row.kind {
            EventKind::Dwell => self.push_with_times(row, times),
            EventKind::Nearest => self.push_nearest(row.t, row.query, row.focal, objects),
            EventKind::Exit if times.since != Time::NONE => self.push_with_times(row, times),
            EventKind::Enter | EventKind::Exit | EventKind::Cross => {
                self.push(EventRow { detail: 0, has_start: false, ..row })
            }
        }
    }

    /// A copy in which each event that names a purged object is [erased](EventRow::is_erased). `None` if none does.
    pub fn with_erased(&self, is_purged: impl Fn(&Id) -> bool) -> Option<EventBatch> {
        let names_one = |row: &EventRow| [&row.object, &row.focal].into_iter().chain(self.objects(row)).any(&is_purged);
        self.rows.iter().find(|row| names_one(row))?;
        let mut copy = EventBatch::default();
        for row in &self.rows {
            if names_one(row) {
                let nobody = Id::default;
                copy.push(EventRow::new(
                    Time::NONE,
                    EventKind::Enter,
                    row.query.clone(),
                    nobody(),
                    nobody(),
                    Point::NOWHERE,
                ));
            } else {
                copy.push_copy(self, row);
            }
        }
        Some(copy)
    }

    pub fn reserve(&mut self, rows: usize) {
        self.rows.reserve(rows);
    }

    /// About how many bytes it takes up.
    pub fn footprint(&self) -> usize {
        self.rows.iter().map(|row| self.footprint_of(row)).sum()
    }

    fn footprint_of(&self, row: &EventRow) -> usize {
        // A long id lies outside the batch. It may be shared, but it may also be all that is left of its object.
        let outside = |id: &Id| id.padded().err().map_or(0, |text| text.len() + 24);
        let listed: usize = self.objects(row).iter().map(|id| size_of::<Id>() + outside(id)).sum();
        let extras = self.extras(row).map_or(0, EventExtras::footprint);
        size_of::<EventRow>() + outside(&row.query) + outside(&row.focal) + outside(&row.object) + listed + extras
    }

    /// Cuts some of its rows into runs of about `bytes` each, so that they can be written piece by piece.
    pub fn pieces(&self, mut rows: Range<usize>, bytes: usize) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let start = rows.start;
            let mut size = 0;
            while size < bytes
                && let Some(row) = rows.next()
            {
                size += self.footprint_of(&self.rows[row]);
            }
            (size > 0).then_some(start..rows.start)
        })
    }

    /// Gives back spare room, before the batch is kept for long.
    pub fn shrink_to_fit(&mut self) {
        self.rows.shrink_to_fit();
        self.listed.shrink_to_fit();
    }

    /// Dates every event.
    pub fn set_times(&mut self, t: Time) {
        for row in &mut self.rows {
            row.t = t;
        }
    }

    /// Gives each enter and exit the position that `find` has for its object, and dates it earlier by the span.
    pub fn locate(&mut self, find: impl Fn(&EventRow) -> Option<(Point, Span)>) {
        for row in self.rows.iter_mut().filter(|row| matches!(row.kind, EventKind::Enter | EventKind::Exit)) {
            if let Some((at, lag)) = find(row) {
                (row.at, row.t) = (at, row.t.known().map_or(Time::NONE, |t| t.minus(lag)));
            }
        }
    }

    #[inline]
    pub fn rows(&self) -> &[EventRow] {
        &self.rows
    }

    /// When the timer of a dwell started, or the stay of a timed exit.
    #[inline]
    pub fn since(&self, row: &EventRow) -> Option<Time> {
        self.stay_times(row).since.known()
    }

    /// When the object of a dwell last reported.
    #[inline]
    pub fn seen(&self, row: &EventRow) -> Option<Time> {
        self.stay_times(row).seen.known()
    }

    #[inline]
    fn stay_times(&self, row: &EventRow) -> StayTimes {
        if row.has_start {
            self.starts[row.detail as usize].0
        } else {
            StayTimes { since: Time::NONE, seen: Time::NONE }
        }
    }

    /// The list of a nearest event.
    #[inline]
    pub fn objects(&self, row: &EventRow) -> &[Id] {
        if row.kind != EventKind::Nearest {
            return &[];
        }
        let index = row.detail as usize;
        let start = index.checked_sub(1).map_or(0, |before| self.list_ends[before].0);
        &self.listed[start as usize..self.list_ends[index].0 as usize]
    }

    pub fn event(&self, row: &EventRow) -> Event {
        let present = |id: &Id| (!id.is_empty()).then(|| id.clone());
        let extras = self.extras(row);
        Event {
            meta: extras.and_then(|extras| extras.meta.clone()),
            attrs: extras.and_then(|extras| Some(extras.attrs.as_ref()?.entries().to_vec())).unwrap_or_default(),
            t: row.t.known(),
            kind: row.kind,
            query: row.query.clone(),
            focal: present(&row.focal),
            object: present(&row.object),
            position: row.at.is_somewhere().then_some([row.at.x, row.at.y]),
            reason: row.reason,
            since: self.since(row),
            seen: self.seen(row),
            objects: self.objects(row).to_vec(),
        }
    }
}
