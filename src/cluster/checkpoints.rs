//! Checkpoints in JetStream: a part from each worker, and then a manifest that makes them count.

use super::Streams;
use super::input_mark::InputMark;
use super::retry::retry_forever;
use crate::brokers::MessageRequest;
use crate::dssp::{State, shard_of};
use crate::model::{RecordRules, Time};
use crate::runtime::RestorePoint;
use crate::storage::Checkpoint;
use anyhow::{Context, ensure};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The version of the manifest and the chunks. A part has that of a server's checkpoint.
const FORMAT: u32 = 1;
const MANIFEST: &str = "manifest";
/// The name of the part that holds the queries.
pub(super) const QUERIES_PART: &str = "queries";
/// This header is on every chunk of a part but its last.
const MORE_HEADER: &str = "Rangewatch-More";
/// A chunk is read back in Base64, which is a third larger and must still fit in a message.
const CHUNK_BYTES: usize = 512 << 10;

/// Describes a checkpoint. It is stored as JSON, under the names of these fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Manifest {
    format: u32,
    /// The settings that the events depend on, as `Config::semantics` gives them.
    pub semantics: String,
    /// The subjects of the checkpoint's parts begin with this.
    pub id: String,
    /// How many workers wrote a part.
    pub parts: usize,
    /// The last message of records that it covers.
    pub sequence: u64,
    /// How many steps had been closed since the cluster first ran.
    pub steps: u64,
    /// The clock, in microseconds.
    pub clock: Option<i64>,
    /// What shows that the stream of records is still the one that `sequence` counts in. Early manifests lack it.
    #[serde(default)]
    pub input: Option<InputMark>,
}

impl Manifest {
    /// The manifest of a cluster that has done nothing yet.
    pub fn empty(semantics: String, sequence: u64) -> Manifest {
        Manifest {
            format: FORMAT,
            semantics,
            id: String::new(),
            parts: 0,
            sequence,
            steps: 0,
            clock: None,
            input: None,
        }
    }

    pub fn clock(&self) -> Time {
        self.clock.map_or(Time::NONE, Time::from_micros)
    }
}

/// The state of one worker, or the queries, in the format of a server's checkpoint.
pub(super) struct CheckpointPart {
    pub checkpoint_id: String,
    pub name: String,
    pub bytes: Bytes,
}

impl Streams {
    async fn put(&self, name: &str, message: PublishMessage) {
        retry_forever("store a checkpoint", || {
            self.publish(format!("{}.checkpoints.{name}", self.name), message.clone())
        })
        .await;
    }

    async fn get(&self, name: &str) -> Option<StreamMessage> {
        let subject = &format!("{}.checkpoints.{name}", self.name);
        retry_forever("read a checkpoint", || self.read(&self.checkpoints, MessageRequest::LastOn(subject))).await
    }

    pub(super) async fn manifest(&self) -> anyhow::Result<Option<Manifest>> {
        let Some(message) = self.get(MANIFEST).await else { return Ok(None) };
        let json: serde_json::Value = serde_json::from_slice(&message.payload).context("the checkpoint's manifest")?;
        let format = &json["format"];
        ensure!(
            *format == FORMAT,
            "the checkpoint has format {format}, and this rangewatch reads up to {FORMAT}; use a newer release"
        );
        Ok(Some(serde_json::from_value(json).context("the checkpoint's manifest")?))
    }

    /// Where the next checkpoint will begin in the stream.
    pub(super) async fn end_of_checkpoints(&self) -> u64 {
        retry_forever("reach NATS", || async { Ok(self.checkpoints.get_info().await?.state.last_sequence + 1) }).await
    }

    /// Makes a checkpoint count, and deletes all that was stored before it began.
    pub(super) async fn commit_checkpoint(&self, manifest: &Manifest, began_at: u64) {
        let input = Some(self.mark_input(manifest.sequence).await);
        let json = serde_json::to_vec(&Manifest { input, ..manifest.clone() }).expect("a manifest is plain data");
        self.put(MANIFEST, PublishMessage::build().payload(json.into())).await;
        // A purge up to the first message would take all.
        if began_at > 1 {
            retry_forever("delete old checkpoints", || async {
                Ok(self.checkpoints.purge().sequence(began_at).await?)
            })
            .await;
        }
    }

    pub(super) async fn store_part(&self, CheckpointPart { checkpoint_id, name, mut bytes }: CheckpointPart) {
        for number in 0.. {
            let message = PublishMessage::build()
                .payload(bytes.split_to(bytes.len().min(CHUNK_BYTES).min(self.max_payload(&self.checkpoints))));
            let message = if bytes.is_empty() { message } else { message.header(MORE_HEADER, "true") };
            self.put(&format!("{checkpoint_id}.{name}.{number}"), message).await;
            if bytes.is_empty() {
                break;
            }
        }
    }

    async fn load_part(&self, id: &str, part: &str, rules: &RecordRules) -> anyhow::Result<Checkpoint> {
        let name = format!("{}.checkpoints.{id}.{part}", self.name);
        let mut bytes = Vec::new();
        for number in 0.. {
            let chunk = self.get(&format!("{id}.{part}.{number}")).await;
            let chunk = chunk.with_context(|| format!("{name}.{number} is gone from its stream"))?;
            bytes.extend_from_slice(&chunk.payload);
            if chunk.headers.get(MORE_HEADER).is_none() {
                break;
            }
        }
        Ok(Checkpoint::from_bytes(&name, bytes, rules)?)
    }

    /// Loads what worker `index` of `hosts` needs of a checkpoint.
    pub(super) async fn load_checkpoint(
        &self,
        manifest: &Manifest,
        index: usize,
        hosts: usize,
        rules: &RecordRules,
    ) -> anyhow::Result<RestorePoint> {
        let Manifest { id, parts, .. } = manifest;
        // Shards own ranges of hashes, so a worker reads only the parts whose range overlaps its own.
        let overlaps = |part: &usize| part * hosts < (index + 1) * parts && index * parts < (part + 1) * hosts;
        let mut state = State::default();
        for part in (0..*parts).filter(overlaps) {
            let State { objects, stays } = self.load_part(id, &part.to_string(), rules).await?.state;
            state.objects.extend(objects.into_iter().filter(|object| shard_of(object.id.key(), hosts) == index));
            state.stays.extend(stays);
        }
        let queries = if *parts > 0 { self.load_part(id, QUERIES_PART, rules).await?.queries } else { Vec::new() };
        Ok(RestorePoint { clock: manifest.clock(), queries, state })
    }
}
