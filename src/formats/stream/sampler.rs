//! Shows an input's first payloads to a sample, and puts the reading that it finds into the settings.

use crate::formats::decoding::{DecodeSettings, Decoder, Items, Payload};
use crate::formats::fields::suggest_pattern;
use crate::formats::options::{Delivery, Purpose};
use crate::formats::roles::{DateSearch, Finding, Refusal, Sample};
use crate::model::Block;
use crate::text::excerpt;
use std::{collections::VecDeque, sync::Arc};

/// How much may be held back while waiting for a date that shows whether the day comes first.
const DATE_LOOKAHEAD: usize = 64 << 20;

/// A file or a message is held back until its sample is full. A live input is not: its first row alone gives the
/// reading, and the rest of the sample can only warn. So neither depends on how the bytes arrive.
pub(super) struct Sampler {
    /// `None` once it has done its work.
    sample: Option<Sample>,
    is_live: bool,
    /// Whether the reading has been looked for.
    has_chosen: bool,
    payloads: VecDeque<Box<dyn Payload>>,
    /// The payloads are held until a date shows its order. This counts their bytes.
    dated_bytes: Option<usize>,
}

fn show(payload: &dyn Payload, sample: &mut Sample, settings: &DecodeSettings) {
    let mut block = Block::default();
    let mut decoder = Decoder::new(settings, &mut block);
    decoder.sample = Some(sample);
    payload.visit(&mut |line, item, raw| decoder.take(line, item, raw));
}

impl Sampler {
    /// Zones are all read before any is judged, and need no sample.
    pub fn new(delivery: Delivery, purpose: Purpose) -> Sampler {
        let (sample, is_live) =
            ((purpose == Purpose::Reports).then(|| Sample::new(delivery)), delivery == Delivery::Live);
        Sampler { sample, is_live, has_chosen: false, payloads: VecDeque::new(), dated_bytes: None }
    }

    pub fn is_sampling(&self) -> bool {
        self.sample.is_some()
    }

    /// The next payload that may be decoded.
    pub fn pop(&mut self) -> Option<Box<dyn Payload>> {
        let is_held = self.is_sampling() && (!self.is_live || self.dated_bytes.is_some());
        // What holds no row may pass, so that a stream's user learns why it waits.
        self.payloads.pop_front_if(|first| !is_held || self.is_live && first.size() == 0)
    }

    pub fn push(&mut self, payload: Box<dyn Payload>, settings: &mut Arc<DecodeSettings>) -> Result<(), String> {
        let Some(sample) = &mut self.sample else { return Ok(()) };
        show(&*payload, sample, settings);
        self.dated_bytes = self.dated_bytes.map(|bytes| bytes + payload.size());
        self.payloads.push_back(payload);
        if !self.has_chosen && (sample.is_full() || self.is_live && sample.len() > 0) {
            self.choose(settings)?;
        }
        let is_done = self.sample.as_ref().is_some_and(Sample::is_full) || self.dated_bytes > Some(DATE_LOOKAHEAD);
        if is_done { self.finish(settings) } else { Ok(()) }
    }

    fn choose(&mut self, settings: &mut Arc<DecodeSettings>) -> Result<(), String> {
        self.has_chosen = true;
        let Some(sample) = &mut self.sample else { return Ok(()) };
        let count = if self.is_live { sample.len().min(1) } else { sample.len() };
        let reading = match sample.judge(count, &settings.options, &settings.context) {
            Some(Ok(reading)) => reading,
            // Records may be of several kinds, and one bad one must not end a connection. Each then speaks for itself.
            Some(Err(refusal)) if !sample.is_of_records() || count > 1 && matches!(refusal, Refusal::Doubt(_)) => {
                return Err(refusal.to_string());
            }
            _ => return Ok(()),
        };
        if let Some(field) = reading.field_of_dates() {
            sample.dates = Some(DateSearch { field: field.into(), orders: reading.time.orders, ambiguous: None });
            self.payloads.iter().for_each(|payload| show(&**payload, sample, settings));
            self.dated_bytes = Some(0);
            match sample.dates.as_ref().filter(|search| self.is_live && search.orders.is_open()) {
                Some(DateSearch { ambiguous: Some(_), .. }) => {
                    self.payloads.push_front(Items::of_findings([Finding::ReadingAhead]))
                }
                // A stream waits only for dates that need it.
                Some(_) => (sample.dates, self.dated_bytes) = (None, None),
                None => {}
            }
        }
        Arc::make_mut(settings).reading = Some(Arc::new(reading));
        Ok(())
    }

    /// Judges the sample as it is.
    pub fn finish(&mut self, settings: &mut Arc<DecodeSettings>) -> Result<(), String> {
        if !self.has_chosen {
            self.choose(settings)?;
        }
        let (Some(sample), Some(mut reading)) = (self.sample.take(), settings.reading.clone()) else { return Ok(()) };
        if let Some(DateSearch { orders, ambiguous, .. }) = sample.dates {
            if let Some(text) = ambiguous.filter(|_| orders.is_open()) {
                let pattern = suggest_pattern(&text);
                let text = excerpt(&text);
                return Err(format!(
                    "its dates, such as {text}, could have the day or the month first; say which with --time-format, \
                     such as {pattern:?}"
                ));
            }
            Arc::make_mut(&mut reading).time.orders = orders;
            Arc::make_mut(settings).reading = Some(reading);
        } else if self.is_live && sample.len() > 1 {
            let findings = match sample.judge(sample.len(), &settings.options, &settings.context) {
                Some(Ok(late)) if late.chosen == reading.chosen && late.time.notation == reading.time.notation => {
                    late.findings.into_iter().filter(|finding| !reading.findings.contains(finding)).collect()
                }
                Some(Ok(late)) => vec![Finding::SecondThoughts(Ok(late.chosen))],
                Some(Err(Refusal::Doubt(cause))) => vec![Finding::SecondThoughts(Err(cause))],
                _ => Vec::new(),
            };
            self.payloads.push_back(Items::of_findings(findings));
        }
        Ok(())
    }
}
