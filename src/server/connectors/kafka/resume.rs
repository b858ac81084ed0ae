//! Finds where to go on in a topic: at a start, and when a partition no longer has the offset that is next.

use crate::brokers::kafka::{KafkaTopic, OffsetAt};
use crate::server::connectors::inbound::InboundConnector;
use crate::storage::{PartitionPosition, RecordPlace, SourcePosition, TopicPosition};
use anyhow::bail;

pub(super) fn at_offset(offset: i64) -> PartitionPosition {
    let place = RecordPlace { offset, row: 0 };
    PartitionPosition { done: place, read: place, untimed: place, newest: 0 }
}

/// Whether the offsets of a position mean nothing in the topic that now has its name.
pub(super) fn is_made_anew(stored: &TopicPosition, topic: &KafkaTopic) -> bool {
    match (stored.id.as_ref().zip(topic.id.as_ref()), stored.cluster_id.as_ref().zip(topic.cluster_id.as_ref())) {
        (Some((was, is)), _) => was != is,
        (None, Some((was, is))) if was != is => true,
        // A topic never loses a partition.
        (None, _) => topic.partitions() < stored.partitions.len(),
    }
}

/// The stored position, or the start of a topic that it has not read before.
pub(super) async fn position(topic: &mut KafkaTopic, inbound: &InboundConnector) -> anyhow::Result<SourcePosition> {
    let source = format!("kafka:{}", topic.name());
    let stored = inbound.position.clone().filter(|position| position.source == source);
    let (id, cluster_id) = (topic.id.clone(), topic.cluster_id.clone());
    if let Some(mut position) = stored.clone()
        && let Some(known) = position.topic.as_mut().filter(|known| !is_made_anew(known, topic))
    {
        (known.id, known.cluster_id) = (id.or(known.id.take()), cluster_id.or(known.cluster_id.take()));
        return Ok(position);
    }
    let all: Vec<usize> = (0..topic.partitions()).collect();
    let partitions = topic.offsets(&all, OffsetAt::Start).await?.into_iter().map(at_offset).collect();
    if stored.is_some() {
        inbound.health.record_loss(format_args!(
            "the topic {} has been made anew, and any messages that were unread are lost; it is read from its start",
            topic.name()
        ));
    }
    Ok(SourcePosition { source, topic: Some(TopicPosition { id, cluster_id, partitions }), ..Default::default() })
}

/// Why a partition does not have an offset.
pub(super) enum Missing {
    /// It now starts at this later one.
    Removed(i64),
    /// It now ends at this earlier one.
    SetBack(i64),
}

pub(super) async fn why_missing(topic: &mut KafkaTopic, partition: usize, offset: i64) -> anyhow::Result<Missing> {
    let start = topic.offsets(&[partition], OffsetAt::Start).await?[0];
    if offset < start {
        return Ok(Missing::Removed(start));
    }
    let end = topic.offsets(&[partition], OffsetAt::End).await?[0];
    if offset > end {
        return Ok(Missing::SetBack(end));
    }
    bail!("{} refuses the offset {offset}, though it has those from {start} to {end}", topic.describe(partition))
}

/// Where to go on in a partition that now ends at `end`, before what had been read of it.
pub(super) async fn after_setback(
    topic: &mut KafkaTopic,
    partition: usize,
    newest: i64,
    end: i64,
) -> anyhow::Result<PartitionPosition> {
    // Whatever has a later timestamp than all that was read has been written since.
    let offset = match topic.offsets(&[partition], OffsetAt::Timestamp(newest.saturating_add(1))).await?[0] {
        newer @ 0.. => newer,
        // Only its id shows that it is still the same topic, and so has nothing that is unread.
        _ if topic.id.is_some() => end,
        _ => topic.offsets(&[partition], OffsetAt::Start).await?[0],
    };
    Ok(PartitionPosition { newest, ..at_offset(offset) })
}
