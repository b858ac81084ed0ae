//! Checkpoints in JetStream: a part from each worker, and then a manifest that makes them count.

use super::streams::{Streams, persist};
use crate::brokers::if_stored;
use crate::dssp::{State, shard_of};
use crate::model::{CompiledQuery, RecordRules};
use crate::storage::Checkpoint;
use anyhow::{Context, ensure};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The version of the manifest and the chunks. A part has that of a server's checkpoint.
const FORMAT: u32 = 1;
const MANIFEST: &str = "manifest";
/// The part that holds the queries.
pub(super) const QUERIES: &str = "queries";
/// On every chunk of a part but its last.
const MORE: &str = "Rangewatch-More";
/// It is read back in Base64, which is a third larger.
const CHUNK: usize = 512 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Manifest {
    format: u32,
    pub semantics: String,
    /// Names the parts.
    pub id: String,
    /// How many workers wrote one.
    pub parts: usize,
    /// The last message of records that it covers.
    pub sequence: u64,
    /// The steps so far.
    pub steps: u64,
    /// In microseconds.
    pub clock: Option<i64>,
}

impl Manifest {
    /// Of a cluster that has done nothing yet.
    pub fn empty(semantics: String, sequence: u64) -> Manifest {
        Manifest { format: FORMAT, semantics, id: String::new(), parts: 0, sequence, steps: 0, clock: None }
    }
}

impl Streams {
    async fn put(&self, name: &str, message: PublishMessage) {
        persist("store a checkpoint", || self.publish(format!("{}.checkpoints.{name}", self.name), message.clone()))
            .await;
    }

    async fn get(&self, name: &str) -> Option<StreamMessage> {
        let subject = &format!("{}.checkpoints.{name}", self.name);
        persist("read a checkpoint", || async {
            if_stored(self.checkpoints.get_last_raw_message_by_subject(subject).await)
        })
        .await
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
        persist("reach NATS", || async { Ok(self.checkpoints.get_info().await?.state.last_sequence + 1) }).await
    }

    /// Makes a checkpoint count, and deletes all that was stored before it began.
    pub(super) async fn commit(&self, manifest: &Manifest, began_at: u64) {
        let json = serde_json::to_vec(manifest).expect("a manifest is plain data");
        self.put(MANIFEST, PublishMessage::build().payload(json.into())).await;
        // A purge up to the first message would take all.
        if began_at > 1 {
            persist("delete old checkpoints", || async { Ok(self.checkpoints.purge().sequence(began_at).await?) })
                .await;
        }
    }

    pub(super) async fn store_part(&self, id: &str, part: &str, mut bytes: Bytes) {
        for number in 0.. {
            let message = PublishMessage::build().payload(bytes.split_to(bytes.len().min(CHUNK).min(self.room())));
            let message = if bytes.is_empty() { message } else { message.header(MORE, "true") };
            self.put(&format!("{id}.{part}.{number}"), message).await;
            if bytes.is_empty() {
                break;
            }
        }
    }

    async fn load_part(&self, id: &str, part: &str, rules: &RecordRules) -> anyhow::Result<Checkpoint> {
        let (mut bytes, name) = (Vec::new(), format!("{}.checkpoints.{id}.{part}", self.name));
        for number in 0.. {
            let chunk = self.get(&format!("{id}.{part}.{number}")).await;
            let chunk = chunk.with_context(|| format!("{name}.{number} is gone from its stream"))?;
            bytes.extend_from_slice(&chunk.payload);
            if chunk.headers.get(MORE).is_none() {
                break;
            }
        }
        Ok(Checkpoint::from_bytes(&name, bytes, rules)?)
    }

    /// What one of `hosts` workers needs. Shards own ranges of hashes, so it reads only the parts that overlap its own.
    pub(super) async fn load(
        &self,
        manifest: &Manifest,
        [index, hosts]: [usize; 2],
        rules: &RecordRules,
    ) -> anyhow::Result<(Vec<Arc<CompiledQuery>>, State)> {
        let (Manifest { id, parts, .. }, mut state) = (manifest, State::default());
        for part in (0..*parts).filter(|part| part * hosts < (index + 1) * parts && index * parts < (part + 1) * hosts)
        {
            let State { objects, stays } = self.load_part(id, &part.to_string(), rules).await?.state;
            state.objects.extend(objects.into_iter().filter(|object| shard_of(object.id.key(), hosts) == index));
            state.stays.extend(stays);
        }
        Ok((if *parts > 0 { self.load_part(id, QUERIES, rules).await?.queries } else { Vec::new() }, state))
    }
}
