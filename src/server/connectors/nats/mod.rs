//! NATS JetStream, in order and once in both directions.

mod receive;
mod resume;
mod send;
mod subjects;

pub(super) use receive::receive;
pub(super) use send::send;

use super::config::{ConnectorConfig, ConnectorKind};
use crate::brokers::{NatsConnection, is_plain_name};
use anyhow::{Context, ensure};
use async_nats::jetstream::stream::{Config, Stream};

/// The description of the streams that a connector makes. Only those are its own to change.
const OWN_STREAM: &str = "Made by a connector of rangewatch";

pub(super) fn check(connector: &ConnectorConfig) -> anyhow::Result<()> {
    let ConnectorConfig { stream, topic, kind, .. } = connector;
    ensure!(
        is_plain_name(stream) && is_plain_name(&connector.client_id()),
        "a stream or consumer is named with letters, digits, \"-\" and \"_\""
    );
    let is_level = |level: &str| !level.is_empty() && !level.contains(char::is_whitespace);
    ensure!(topic.split('.').all(is_level), "{topic:?} is not a subject such as \"fleet.positions\"");
    ensure!(
        *kind == ConnectorKind::NatsIn || !topic.contains(['*', '>']),
        "{topic:?} has a wildcard; the query's id is added to it"
    );
    connector.login.nats_servers().map(drop)
}

/// Makes the stream if there is none of that name. Fails if it is somebody else's, and has no part of the subject.
async fn open(connector: &ConnectorConfig, subject: &str) -> anyhow::Result<(NatsConnection, Stream)> {
    let nats = connector.login.connect_nats().await?;
    let name = &connector.stream;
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

fn takes_only_its_subjects(config: &Config) -> bool {
    config.mirror.is_none() && config.sources.is_none() && config.subject_transform.is_none()
}
