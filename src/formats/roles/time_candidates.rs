//! Every way to make a time of some rows' fields: one field, a date with a time of day, or a column for each part.

use super::findings::Finding;
use super::survey::{Refusal, Roles, Survey};
use super::time_notation::{Content, SMALLEST_EPOCH, zone_in_name};
use crate::formats::fields::{Moment, Notation, TimeParser, TimeStyle, TypedCell, has_word, mentions, rank, words};
use crate::formats::options::FieldRole::{self, Date, Day, Hour, Minute, Month, Second, Year};
use crate::model::Time;
use crate::text::excerpt;
use jiff::tz::TimeZone;

/// Words for when a report was passed on or stored, and for times that are not those of a report at all.
const UPLOAD_WORDS: &str = "creat* updat* receiv* server* upload* insert* sync* import* ingest* process* modif* \
    stored transmi* download* sent";
const OTHER_WORDS: &str =
    "eta etd start* end endtime begin* expir* deploy* birth* schedul* plan* due depart* arriv* next";
/// At most this many ways are tried.
const MAX_CANDIDATES: usize = 32;

/// What the names of a candidate say of it. The likeliest to be the time of the fix comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    /// It is called `t`, or its role is fixed.
    Own,
    Fix,
    Upload,
    /// Only its values speak for it.
    Unnamed,
    Wrapper,
    BareDate,
    Relative,
    Other,
}

pub(super) struct Candidate {
    pub roles: Roles,
    pub style: TimeStyle,
    pub class: Class,
    pub rank: usize,
    /// The field that stands for it in messages.
    pub field: usize,
    pub is_named: bool,
    /// Whether it is a count from some start, or a time of day with no date.
    pub is_relative: bool,
    /// Whether its values or its names leave no doubt about its zone, and whether its names call it local.
    pub has_zone: bool,
    pub is_local: bool,
    /// What would have to be said if it were chosen.
    pub findings: Vec<Finding>,
    pub refusal: Option<Refusal>,
    /// Each row's time as its clock shows it, so in no zone unless the value has one.
    pub times: Vec<Time>,
}

type Fields = Vec<(FieldRole, usize)>;

impl Survey<'_> {
    /// `is_utc` is what the layout says of times that name no zone.
    pub fn time_candidates(&self, id: Option<usize>, is_utc: bool) -> Vec<Candidate> {
        let given = self.roles.get(FieldRole::Time).map(|field| (field, self.content_of(field)));
        let is_open = !self.fixed.contains(&FieldRole::Time);
        let needs_others =
            is_open || given.is_some_and(|(_, it)| matches!(it, Content::TimesOfDay | Content::SmallNumbers));
        let mut fields = if needs_others { self.free_fields() } else { Vec::new() };
        fields.retain(|&field| Some(field) != id && !mentions(self.name(field), "offset"));
        fields.extend(self.table.inherited(FieldRole::Time).filter(|_| given.is_none()));
        let contents: Vec<(usize, Content)> = fields.into_iter().map(|field| (field, self.content_of(field))).collect();
        let dates: Vec<usize> = match self.roles.get(Date) {
            Some(field) => vec![field],
            None => {
                contents.iter().filter(|&&(field, it)| self.holds_dates(field, it)).map(|&(field, _)| field).collect()
            }
        };
        let calendar = Some(self.parts(&contents, [Year, Month, Day])).filter(|parts| parts.len() == 3);
        // A time of day goes with the date whose name is most like its own, and else with the nearest.
        let date_for = |clock: usize| {
            let own = words(self.name(clock));
            let unlikeness = |&&date: &&usize| {
                let other = words(self.name(date));
                (own.len() + other.len()).saturating_sub(2 * own.iter().filter(|it| other.contains(it)).count()) * 1000
                    + date.abs_diff(clock)
            };
            dates
                .iter()
                .filter(|&&date| date != clock)
                .min_by_key(unlikeness)
                .map(|&date| vec![(Date, date)])
                .or(calendar.clone())
        };

        let mut ways: Vec<(Fields, Content)> = Vec::new();
        for &(field, content) in if given.is_some() { given.as_slice() } else { &contents } {
            let name = self.name(field);
            let is_named = !is_open || rank(FieldRole::Time, self.space, name).is_some() || !self.is_free(field);
            let (is_clock, is_time) = match content {
                _ if given.is_none() && content == Content::SmallNumbers && self.is_second_of_minute(field) => continue,
                Content::Times | Content::Dates => (false, true),
                Content::TimesOfDay => (true, is_named),
                Content::LargeNumbers => {
                    (false, is_named || has_word(name, "at date* time*") || self.holds_recent_epochs(field))
                }
                Content::SmallNumbers => {
                    let may_be_clock = (name != "t" || self.roles.has(Date)) && !self.holds_spreadsheet_days(field);
                    (is_named && may_be_clock, is_named || dates.contains(&field))
                }
                Content::Other => (false, given.is_some() || dates.contains(&field)),
            };
            let is_date = dates.contains(&field) && self.numbers(field).all(|number| number.fract() == 0.0);
            match date_for(field).filter(|_| is_clock) {
                Some(date) => ways.push(([date, vec![(FieldRole::Time, field)]].concat(), content)),
                None if is_time => {
                    ways.push((vec![(FieldRole::Time, field)], if is_date { Content::Dates } else { content }))
                }
                None => {}
            }
        }
        if is_open {
            let clock = self.parts(&contents, [Hour, Minute, Second]);
            let content = if clock.is_empty() { Content::Dates } else { Content::Times };
            let date = clock.first().and_then(|&(_, hour)| date_for(hour)).or(calendar.clone());
            let date = date.or(self.roles.get(Date).map(|field| vec![(Date, field)]));
            ways.extend(date.map(|date| ([date, clock].concat(), content)));
        }
        ways.into_iter().take(MAX_CANDIDATES).map(|(fields, content)| self.try_time(&fields, content, is_utc)).collect()
    }

    /// Digits, and a form that is not known, count as dates only under such a name.
    fn holds_dates(&self, field: usize, content: Content) -> bool {
        let is_long = |cell: &TypedCell| cell.text().bytes().filter(u8::is_ascii_digit).count() >= 5;
        let is_named = || has_word(self.name(field), "date*") && !mentions(self.name(field), "time");
        content == Content::Dates
            || matches!(content, Content::SmallNumbers | Content::Other) && is_named() && self.mostly(field, is_long)
    }

    fn holds_recent_epochs(&self, field: usize) -> bool {
        let recent = 1e9..Time::now().seconds() + 86_400.0;
        let is_recent =
            |cell: &TypedCell| cell.number().and_then(Time::from_epoch).is_some_and(|t| recent.contains(&t.seconds()));
        self.rows.len() >= 3 && !has_word(self.name(field), "id no number") && self.mostly(field, is_recent)
    }

    /// That is what AIS calls its time stamp. The values from 60 to 63 say why there is no second.
    pub fn is_second_of_minute(&self, field: usize) -> bool {
        let is_second =
            |cell: &TypedCell| cell.number().is_some_and(|it| it.fract() == 0.0 && (0.0..64.0).contains(&it));
        let has = |word: &str| self.table.names.iter().any(|name| mentions(name, word));
        self.name(field) != "t"
            && self.mostly(field, is_second)
            && self.values(field).all(is_second)
            && (has("mmsi") || has("userid") && has("cog"))
    }

    /// The fields for as many of the parts as there are, such as `UTC hour` and `minutes`.
    fn parts(&self, contents: &[(usize, Content)], roles: [FieldRole; 3]) -> Fields {
        let is_part = |role: FieldRole, field: usize| {
            let mut words = words(self.name(field));
            words.retain(|word| !["utc", "gmt", "gps"].contains(&word.as_str()));
            let is_known = |word: &str| rank(role, self.space, word).is_some();
            matches!(&words[..], [word] if is_known(word) || is_known(word.trim_end_matches('s')))
        };
        let numeric = || contents.iter().filter(|(_, it)| *it == Content::SmallNumbers).map(|&(field, _)| field);
        let find = |role| Some((role, self.roles.get(role).or_else(|| numeric().find(|&field| is_part(role, field)))?));
        roles.into_iter().map_while(find).collect()
    }

    /// `content` is that of the last field.
    fn try_time(&self, fields: &[(FieldRole, usize)], content: Content, is_utc: bool) -> Candidate {
        let mut roles = Roles::default();
        for &(role, field) in fields {
            roles.set(role, field);
        }
        let field = fields[fields.len() - 1].1;
        let (name, is_whole) = (self.name(field), roles.has_plain_time());
        let (mut style, mut findings) = (TimeStyle::new(self.options), Vec::new());
        let is_numeric = roles.has(FieldRole::Time) && self.mostly(field, |cell| cell.number().is_some());
        let notation = match style.notation.clone() {
            Notation::Count(unit, _) if !is_whole => Ok(Notation::SinceMidnight(unit)),
            Notation::Usual if is_numeric && is_whole => self.notation_of_numbers(field, &mut findings),
            Notation::Usual if is_numeric => self.notation_of_clock(field),
            Notation::Usual if is_whole && content == Content::TimesOfDay => Err(Refusal::Doubt(format!(
                "{} holds times of day, and no field has the date; name it with --columns date=NAME, or if all are of \
                 one day give --time-format {}",
                excerpt(name),
                if self.mostly(field, |cell| cell.text().matches(':').count() > 1) { "%H:%M:%S%.f" } else { "%H:%M" }
            ))),
            given => Ok(given),
        };
        let refusal = notation.map(|notation| style.notation = notation).err();
        for text in self.values(roles.get(Date).unwrap_or(field)).filter_map(TypedCell::as_str) {
            style.orders.narrow(text);
        }

        let (trial, mut parser) =
            (TimeStyle { zone: None, orders: style.orders.any_one(), ..style.clone() }, TimeParser::default());
        let times: Vec<Time> =
            self.rows.iter().map(|&row| roles.read_time(row, &trial, &mut parser).unwrap_or(Time::NONE)).collect();
        let is_relative = is_whole && content == Content::TimesOfDay
            || is_numeric
                && is_whole
                && times.iter().all(|t| t.known().is_none_or(|t| t.seconds().abs() < SMALLEST_EPOCH));
        let says = |wanted: &str| fields.iter().any(|&(_, field)| has_word(self.name(field), wanted));
        let is_local = says("local* lmt lt");
        let is_instant =
            |cell: &TypedCell| matches!(trial.moment(cell), Ok(Moment::Instant(_) | Moment::Clock(_, Some(_))));
        let named_zone = fields.iter().find_map(|&(_, field)| zone_in_name(self.name(field)));
        let named_zone = named_zone.or((is_utc && !is_local).then_some(TimeZone::UTC));
        let has_zone = named_zone.is_some() || roles.has(FieldRole::Time) && self.mostly(field, is_instant);
        style.zone = named_zone.or(style.zone);

        let known = rank(FieldRole::Time, self.space, name);
        let is_typed = self.values(field).any(|cell| matches!(cell, TypedCell::Instant(_) | TypedCell::Civil(_)));
        let class = match known {
            _ if self.table.inherited(FieldRole::Time) == Some(field) => Class::Wrapper,
            _ if self.fixed.contains(&FieldRole::Time)
                || self.roles.has(Date)
                || name == "t" && content != Content::TimesOfDay =>
            {
                Class::Own
            }
            _ if is_relative => Class::Relative,
            _ if says(OTHER_WORDS) => Class::Other,
            None if content == Content::Dates
                && (!is_whole || words(name).iter().all(|it| has_word(it, "date* day utc gps"))) =>
            {
                Class::BareDate
            }
            _ if says(UPLOAD_WORDS) => Class::Upload,
            None if is_whole
                && (content == Content::Dates || !is_typed && !says("at time* date* seen when utc gmt")) =>
            {
                Class::Unnamed
            }
            _ => Class::Fix,
        };
        // Of two in one class, a time comes before a date, and a known name before any other.
        let rank =
            known.unwrap_or(if roles.has(Hour) { 60 } else { 50 }) + 100 * usize::from(content == Content::Dates);
        let is_named = known.is_some();
        Candidate {
            roles,
            style,
            class,
            rank,
            field,
            is_named,
            is_relative,
            has_zone,
            is_local,
            findings,
            refusal,
            times,
        }
    }
}
