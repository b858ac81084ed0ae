//! One progress bar for all stages of a job.

use crate::cli::front::Front;
use crate::tables::{Kind, Stage};
use indicatif::{HumanBytes, ProgressBar, ProgressDrawTarget, ProgressStyle};
use std::{thread, time::Duration};

const STEPS: f64 = 1000.0;

/// It is cleared when it is dropped.
pub(super) struct JobBar(pub ProgressBar);

/// How much of the whole job is done. The stages have about the shares of the time that they take on large files.
fn share_done(kind: Kind, stage: Stage, share: f64) -> f64 {
    let ends = match kind {
        Kind::Encounters { .. } => [0.0, 0.15, 0.35, 0.95, 0.96, 1.0],
        _ => [0.0, 0.5, 0.8, 0.85, 0.88, 1.0],
    };
    ends[stage as usize] + share * (ends[stage as usize + 1] - ends[stage as usize])
}

impl JobBar {
    /// `bytes` counts the input as it is read, and is no longer drawn itself.
    pub fn start(kind: Kind, front: &Front, bytes: ProgressBar) -> anyhow::Result<JobBar> {
        bytes.set_draw_target(ProgressDrawTarget::hidden());
        let bar = if front.caller.is_some() { ProgressBar::hidden() } else { ProgressBar::new(STEPS as u64) };
        bar.set_style(ProgressStyle::with_template("{wide_bar} {percent:>3}% {msg:24}")?);
        let (shown, progress) = (bar.clone(), front.progress.clone());
        let follow = move || {
            while !shown.is_finished() {
                let (stage, mut share) = progress.now();
                if stage == Stage::Reading {
                    share = bytes.length().map_or(0.0, |all| (bytes.position() as f64 / all.max(1) as f64).min(1.0));
                }
                shown.set_message(match stage {
                    Stage::Reading => format!("reading, {}", HumanBytes(bytes.position())),
                    Stage::Walking => "following the tracks".into(),
                    Stage::Joining => "relating the objects".into(),
                    Stage::Summing => "adding up".into(),
                    Stage::Writing => "writing".into(),
                });
                shown.set_position((STEPS * share_done(kind, stage, share)) as u64);
                thread::sleep(Duration::from_millis(100));
            }
        };
        if !bar.is_hidden() {
            thread::Builder::new().name("progress".into()).spawn(follow)?;
        }
        Ok(JobBar(bar))
    }
}

impl Drop for JobBar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
