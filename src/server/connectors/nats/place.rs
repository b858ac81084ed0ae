//! The server, the stream and the subject of a connector in either direction.

use super::subjects;
use crate::brokers::{BrokerLogin, NatsConnection, is_plain_name};
use anyhow::{Context, ensure};
use async_nats::jetstream::stream::{Config, Stream};
use std::path::Path;

/// The description of the streams that a connector makes. Only those are its own to change.
const OWN_STREAM: &str = "Made by a connector of rangewatch";

#[derive(Clone, Debug, serde::Deserialize)]
pub(super) struct Place {
    #[serde(flatten)]
    login: BrokerLogin,
    pub stream: String,
    pub subject: String,
}

impl Place {
    pub fn prepare(&mut self, folder: &Path) -> anyhow::Result<()> {
        let Place { login, stream, subject } = self;
        login.resolve_files(folder)?;
        ensure!(is_plain_name(stream), "a stream is named with letters, digits, \"-\" and \"_\"");
        let is_level = |level: &str| !level.is_empty() && !level.contains(char::is_whitespace);
        ensure!(subject.split('.').all(is_level), "{subject:?} is not a subject such as \"fleet.positions\"");
        login.nats_servers().map(drop)
    }
}

/// Makes the stream if there is none of that name. Fails if it is somebody else's, and has no part of the subject.
pub(super) async fn open(place: &Place, subject: &str) -> anyhow::Result<(NatsConnection, Stream)> {
    let nats = place.login.connect_nats().await?;
    let name = &place.stream;
    let description = Some(OWN_STREAM.to_owned());
    let fresh = Config { name: name.clone(), subjects: vec![subject.into()], description, ..Default::default() };
    let mut stream = nats.jetstream.get_or_create_stream(fresh).await.with_context(|| format!("stream {name}"))?;
    let mut config = stream.cached_info().config.clone();
    if config.description.as_deref() == Some(OWN_STREAM)
        && !config.subjects.iter().any(|own| subjects::covers(own, subject))
    {
        config.subjects.retain(|own| !subjects::overlap(own, subject));
        config.subjects.push(subject.into());
        nats.jetstream.update_stream(config).await.with_context(|| format!("stream {name}"))?;
        stream.info().await?;
    } else if takes_only_its_subjects(&config) {
        ensure!(
            config.subjects.iter().any(|own| subjects::overlap(own, subject)),
            "the stream {name} takes only {:?}, and not {subject:?}; add that to its subjects, or name another stream",
            config.subjects
        );
    }
    Ok((nats, stream))
}

pub(super) fn takes_only_its_subjects(config: &Config) -> bool {
    config.mirror.is_none() && config.sources.is_none() && config.subject_transform.is_none()
}
