//! Copies of the leader's folder in JetStream, from which an empty or distant one catches up.

use super::charter::Blob;
use super::log::GroupLog;
use crate::brokers::MessageRequest;
use crate::storage::{FileVersion, FolderImage, GroupPlace, ImageFile, IncomingFolder, private_file};
use anyhow::{Context as _, ensure};
use bytes::BytesMut;
use futures_util::TryStreamExt;
use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use tokio::task::block_in_place;

/// Each file of a snapshot, by its path within a data folder.
type Manifest = Vec<(PathBuf, Blob)>;

pub(super) struct Snapshot {
    pub manifest: Blob,
    /// What its checkpoint says of the group.
    pub place: Option<GroupPlace>,
    /// The subjects of all that it needs.
    subjects: HashSet<String>,
}

/// It remembers the files of history that it has stored, since most are the same in the next snapshot.
#[derive(Default)]
pub(super) struct Uploader {
    stored: HashMap<PathBuf, (FileVersion, Blob)>,
}

impl Uploader {
    pub async fn upload(&mut self, log: &GroupLog, data: &Path) -> anyhow::Result<Snapshot> {
        let FolderImage { files, group: place } = block_in_place(|| FolderImage::open(data))?;
        let mut manifest = Manifest::new();
        for mut file in files {
            if block_in_place(|| file.open())? {
                manifest.push((file.name.clone(), self.upload_file(log, &mut file).await?));
            }
        }
        let mut subjects: HashSet<String> = manifest.iter().map(|(_, blob)| log.file_subject(&blob.id)).collect();
        self.stored.retain(|_, (_, blob)| subjects.contains(&log.file_subject(&blob.id)));
        let mut listed = serde_json::to_vec(&manifest)?;
        let manifest = put_blob(log, || Ok(std::mem::take(&mut listed))).await?;
        subjects.insert(log.file_subject(&manifest.id));
        Ok(Snapshot { manifest, place, subjects })
    }

    async fn upload_file(&mut self, log: &GroupLog, file: &mut ImageFile) -> anyhow::Result<Blob> {
        let version = file.version();
        if let Some((_, blob)) = self.stored.get(&file.name).filter(|(stored, _)| Some(*stored) == version) {
            return Ok(blob.clone());
        }
        let blob = put_blob(log, || Ok(file.next_piece()?)).await?;
        self.stored.extend(version.map(|version| (file.name.clone(), (version, blob.clone()))));
        Ok(blob)
    }
}

/// `next_piece` gives no bytes at the end. Nothing is tried twice, so no message can be there twice.
async fn put_blob(log: &GroupLog, mut next_piece: impl FnMut() -> anyhow::Result<Vec<u8>>) -> anyhow::Result<Blob> {
    let mut blob = Blob { id: format!("{:016x}", fastrand::u64(..)), first: 0, bytes: 0, checksum: 0 };
    let (mut waiting, mut checksum, mut has_ended) = (BytesMut::new(), crc32fast::Hasher::new(), false);
    loop {
        let size = log.max_payload();
        block_in_place(|| {
            while !has_ended && waiting.len() < size {
                let piece = next_piece()?;
                has_ended = piece.is_empty();
                waiting.extend_from_slice(&piece);
            }
            anyhow::Ok(())
        })?;
        if waiting.is_empty() {
            return Ok(Blob { checksum: checksum.finalize(), ..blob });
        }
        let payload = waiting.split_to(size.min(waiting.len())).freeze();
        checksum.update(&payload);
        blob.bytes += payload.len() as u64;
        let stored = async { log.nats.jetstream.publish(log.file_subject(&blob.id), payload).await?.await }.await;
        let sequence = stored.with_context(|| format!("the stream {} takes no message", log.files))?.sequence;
        if blob.first == 0 {
            blob.first = sequence;
        }
    }
}

async fn get_blob(log: &GroupLog, blob: &Blob, to: &mut impl Write) -> anyhow::Result<()> {
    let (subject, mut next, mut bytes, mut checksum) =
        (log.file_subject(&blob.id), blob.first, 0, crc32fast::Hasher::new());
    while bytes < blob.bytes {
        let message = log.nats.read_message(&log.files, MessageRequest::NextOn(&subject, next)).await?;
        let message = message.with_context(|| format!("the stream {} lacks a part of the snapshot", log.files))?;
        block_in_place(|| to.write_all(&message.payload))?;
        checksum.update(&message.payload);
        (next, bytes) = (message.sequence + 1, bytes + message.payload.len() as u64);
    }
    ensure!(checksum.finalize() == blob.checksum, "a part of the snapshot in the stream {} is damaged", log.files);
    Ok(())
}

/// Whether a file has the bytes of a blob.
fn holds(path: &Path, blob: &Blob) -> io::Result<bool> {
    let mut file = BufReader::with_capacity(1 << 20, File::open(path)?);
    if file.get_ref().metadata()?.len() != blob.bytes {
        return Ok(false);
    }
    let mut checksum = crc32fast::Hasher::new();
    while !file.fill_buf()?.is_empty() {
        checksum.update(file.buffer());
        file.consume(file.buffer().len());
    }
    Ok(checksum.finalize() == blob.checksum)
}

/// Fetches a snapshot, for the next start of the folder's server to put in place.
///
/// The leader may replace it meanwhile. So whatever is here already is kept, and each try has less to fetch.
pub(super) async fn download(log: &GroupLog, manifest: &Blob, data: &Path) -> anyhow::Result<()> {
    let mut listed = Vec::new();
    get_blob(log, manifest, &mut listed).await?;
    let manifest: Manifest = serde_json::from_slice(&listed)?;
    let incoming = IncomingFolder::new(data);
    for (name, blob) in &manifest {
        let [path, own] = incoming.prepare(name)?;
        let is_there = |path: &Path| block_in_place(|| holds(path, blob).unwrap_or(false));
        if is_there(&path) {
            continue;
        }
        let _ = fs::remove_file(&path);
        if !is_there(&own) || fs::hard_link(&own, &path).is_err() {
            let mut file = private_file().create_new(true).open(&path).with_context(|| path.display().to_string())?;
            get_blob(log, blob, &mut file).await.with_context(|| path.display().to_string())?;
            block_in_place(|| file.sync_all()).with_context(|| path.display().to_string())?;
        }
    }
    Ok(block_in_place(|| incoming.complete(&manifest.iter().map(|(name, _)| name.as_path()).collect()))?)
}

impl Snapshot {
    /// The subjects of the files that it does not need. They must be listed before it is announced: a successor's files
    /// can only come after that.
    pub async fn others(&self, log: &GroupLog) -> anyhow::Result<Vec<String>> {
        let files = log.nats.jetstream.get_stream_no_info(&log.files).await?;
        let all: Vec<(String, usize)> = files.info_with_subjects(log.file_subject("*")).await?.try_collect().await?;
        Ok(all.into_iter().map(|(subject, _)| subject).filter(|subject| !self.subjects.contains(subject)).collect())
    }
}

pub(super) async fn delete_files(log: &GroupLog, subjects: Vec<String>) -> anyhow::Result<()> {
    let files = log.nats.jetstream.get_stream_no_info(&log.files).await?;
    for subject in subjects {
        files.purge().filter(subject).await?;
    }
    Ok(())
}
