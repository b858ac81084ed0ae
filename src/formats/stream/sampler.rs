//! Shows an input's first payloads to a sample, and puts what that finds into the settings.

use crate::formats::decoding::{DecodeSettings, Decoder, Notes, Payload};
use crate::formats::options::{Delivery, FieldRole};
use crate::formats::sample::{Findings, Sample, try_choices};
use crate::model::Block;
use std::{collections::VecDeque, sync::Arc};

/// A file or a message is held back until its sample is full. A live input is never held: its first report alone
/// makes the choices, and the rest of the sample can only warn. So neither depends on how the bytes arrive.
pub(super) struct Sampler {
    /// `None` once it has been judged.
    sample: Option<Sample>,
    is_live: bool,
    /// What the first report of a live input has shown, and the settings from before that.
    early: Option<(Findings, Arc<DecodeSettings>)>,
    payloads: VecDeque<Box<dyn Payload>>,
}

impl Sampler {
    pub fn new(delivery: Delivery) -> Sampler {
        let (sample, is_live) = (Some(Sample::new(delivery)), delivery == Delivery::Live);
        Sampler { sample, is_live, early: None, payloads: VecDeque::new() }
    }

    pub fn is_sampling(&self) -> bool {
        self.sample.is_some()
    }

    /// The next payload that may be decoded.
    pub fn pop(&mut self) -> Option<Box<dyn Payload>> {
        if self.is_sampling() && !self.is_live { None } else { self.payloads.pop_front() }
    }

    pub fn push(&mut self, payload: Box<dyn Payload>, settings: &mut Arc<DecodeSettings>) {
        if let Some(sample) = &mut self.sample {
            let mut block = Block::default();
            let mut decoder = Decoder::new(self.early.as_ref().map_or(&*settings, |(_, first)| first), &mut block);
            decoder.sample = Some(&mut *sample);
            payload.sample(&mut decoder);
            drop(decoder);
            if self.is_live && self.early.is_none() && sample.len() > 0 {
                let (findings, first) =
                    (try_choices(sample, 1, &settings.options, settings.context.space), settings.clone());
                self.apply(&findings, settings);
                self.early = Some((findings, first));
            }
        }
        self.payloads.push_back(payload);
        if self.sample.as_ref().is_some_and(Sample::is_full) {
            self.finish(settings);
        }
    }

    /// Judges the sample as it is.
    pub fn finish(&mut self, settings: &mut Arc<DecodeSettings>) {
        let Some(sample) = self.sample.take() else { return };
        let Some((early, first)) = self.early.take() else {
            let findings = try_choices(&sample, sample.len(), &settings.options, settings.context.space);
            return self.apply(&findings, settings);
        };
        let late = try_choices(&sample, sample.len(), &first.options, first.context.space);
        let notes = if late.choices == early.choices && late.time_format == early.time_format {
            late.notes.into_iter().filter(|note| !early.notes.contains(note)).collect()
        } else {
            second_thoughts(&early, &late, &first)
        };
        if !notes.is_empty() {
            self.payloads.push_back(Box::new(Notes(notes)));
        }
    }

    fn apply(&mut self, findings: &Findings, settings: &mut Arc<DecodeSettings>) {
        if !findings.choices.is_empty() {
            Arc::make_mut(settings).choices = findings.choices.clone();
        }
        if findings.time_format.is_some() {
            Arc::make_mut(settings).options.time_format.clone_from(&findings.time_format);
        }
        if !findings.notes.is_empty() {
            self.payloads.push_front(Box::new(Notes(findings.notes.clone())));
        }
    }
}

/// Says how the whole sample of a live input speaks against the choices that its first report made.
fn second_thoughts(early: &Findings, late: &Findings, settings: &DecodeSettings) -> Vec<String> {
    let mut notes = Vec::new();
    for choice @ (role, name) in &late.choices.fields {
        if !early.choices.fields.contains(choice) {
            let doubt = if *role == FieldRole::Id { "the id does not repeat" } else { "a hemisphere is passed over" };
            let (word, name) = (role.word(settings.context.space), name.escape_debug());
            notes.push(format!("{doubt}, and a stream cannot be read again; give --columns {word}={name}"));
        }
    }
    if early.choices.fields.iter().any(|choice| !late.choices.fields.contains(choice)) {
        notes.push("the first report's hemispheres do not fit the later ones; say which with --columns".into());
    }
    if early.choices.not_times != late.choices.not_times || early.time_format != late.time_format {
        let remedy = "say which field is the time with --columns t=NAME, and its form with --time-format";
        notes.push(format!("the time was chosen by the first report, and the later ones speak against it; {remedy}"));
    }
    notes
}
