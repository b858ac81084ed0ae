//! What the inbound connectors share: from a broker's messages to records that are on disk.

use super::ack_window::AckWindow;
use super::health::ConnectorHealth;
use super::message_order::MessageOrder;
use crate::dssp::{Backlog, Window};
use crate::formats::Delivery;
use crate::model::{Block, Control, Span, Time};
use crate::server::core::Unavailable;
use crate::server::ingest::{IngestSettings, InputParser, NoteLog, ParsedInput, StepBuffer};
use crate::server::state::Server;
use crate::server::tenants::Tenant;
use crate::storage::{MessageMark, SourcePosition};
use crate::telemetry::{CONNECTOR_IGNORED, CONNECTOR_REJECTED};
use std::{collections::VecDeque, fmt::Display, mem, sync::Arc, time::Instant};

/// The most messages that wait for their acknowledgement. It is the greatest window that MQTT has.
pub(super) const MOST_UNACKNOWLEDGED: usize = u16::MAX as usize;
/// Records are submitted, even in the middle of a message, once they take this many bytes.
const SUBMITTED_BYTES: usize = 4 << 20;

/// The settings that every source has.
#[derive(Clone, Debug, serde::Deserialize)]
pub(super) struct SourceOptions {
    #[serde(default)]
    allow_queries: bool,
}

pub(super) struct Message<'a> {
    pub mark: MessageMark,
    pub topic: &'a str,
    pub payload: &'a [u8],
    /// Its reports from before this time are left out.
    pub not_before: Time,
}

/// A message on its way to records. It is read in pieces, since it may unpack to any size.
pub(super) struct MessageParser {
    /// `None` once it has ended.
    parser: Option<InputParser>,
    not_before: Time,
    backlog: Backlog,
    due: VecDeque<Block>,
}

impl MessageParser {
    /// Its reports from before `not_before` are left out.
    pub fn new(payload: &[u8], not_before: Time, settings: &IngestSettings) -> MessageParser {
        let mut parser = InputParser::new(settings, Delivery::Message);
        parser.push(payload).expect("only a socket's bytes are refused as they come");
        parser.finish();
        MessageParser { parser: Some(parser), not_before, backlog: Backlog::new(), due: VecDeque::new() }
    }

    /// About how many bytes of records it holds.
    #[cfg(feature = "kafka")]
    pub fn footprint(&self) -> usize {
        self.backlog.footprint() + self.due.iter().map(Block::footprint).sum::<usize>()
    }
}

pub(super) struct InboundConnector {
    pub server: Arc<Server>,
    pub tenant: Arc<Tenant>,
    pub health: Arc<ConnectorHealth>,
    /// How far the records reach that the core has been given. It is `None` if it has never read anything.
    pub position: Option<SourcePosition>,
    /// The server's `--ttl`.
    pub ttl: Option<Span>,
    stores_each_position: bool,
    allow_queries: bool,
    pub notes: NoteLog,
    order: MessageOrder,
    ack_window: AckWindow,
    has_told_of_window: bool,
    steps: StepBuffer,
    /// The messages since the last commit, and the records and their bytes since the last submission.
    messages: usize,
    rows: usize,
    bytes: usize,
}

fn new_step_buffer(server: &Server, tenant: &Tenant) -> StepBuffer {
    StepBuffer::new(None, server.options.max_step as usize, tenant.buffered_bytes.clone())
}

impl InboundConnector {
    pub fn new(
        server: &Arc<Server>,
        tenant: &Arc<Tenant>,
        name: &str,
        options: &SourceOptions,
        stores_each_position: bool,
    ) -> InboundConnector {
        CONNECTOR_REJECTED.add_named(name, 0);
        CONNECTOR_IGNORED.add_named(name, 0);
        InboundConnector {
            server: server.clone(),
            tenant: tenant.clone(),
            health: Arc::new(ConnectorHealth::new(name)),
            position: tenant.core.view.read().sources.get(name).cloned(),
            ttl: tenant.core.cores.setup.settings.ttl,
            stores_each_position,
            allow_queries: options.allow_queries,
            notes: NoteLog::default(),
            order: MessageOrder::new(None, MessageMark::default(), None),
            ack_window: AckWindow::new(0, Instant::now()),
            has_told_of_window: false,
            steps: new_step_buffer(server, tenant),
            messages: 0,
            rows: 0,
            bytes: 0,
        }
    }

    /// Goes on from a position, and forgets all that it has not submitted. `window` is how many unacknowledged
    /// messages the broker allows, as far as is known.
    pub async fn begin_at(&mut self, position: SourcePosition, window: usize) -> Result<(), Unavailable> {
        self.order = MessageOrder::new(self.server.ingest.reorder, position.done, position.partial);
        self.ack_window = AckWindow::new(window, Instant::now());
        self.steps = new_step_buffer(&self.server, &self.tenant);
        (self.messages, self.rows, self.bytes) = (0, 0, 0);
        if self.position.as_ref() != Some(&position) {
            self.steps.submit_up_to(&self.tenant.core, &self.health.name, position.clone()).await?;
            self.position = Some(position);
        }
        Ok(())
    }

    /// The number of the last message that it has read.
    pub fn last_sequence(&self) -> u64 {
        self.order.last_sequence()
    }

    /// Says that the broker has delivered again all that it had delivered before.
    pub fn caught_up(&mut self) {
        self.order.stop_rereading();
    }

    /// Takes a message that has no records for it.
    pub fn pass_over(&mut self, mark: MessageMark) {
        self.order.end_message(mark, Instant::now());
        self.ack_window.note_message(self.order.held().0, Instant::now());
    }

    /// As [`pass_over`](Self::pass_over), for one that is left out on purpose.
    pub fn ignore(&mut self, mark: MessageMark) {
        self.count_ignored();
        self.pass_over(mark);
    }

    pub fn count_ignored(&self) {
        CONNECTOR_IGNORED.add_named(&self.health.name, 1);
    }

    /// Takes a message in any input format.
    pub async fn ingest(&mut self, message: Message<'_>, settings: &IngestSettings) -> Result<(), Unavailable> {
        self.steps.omissions.log_first();
        self.order.begin_message(message.mark.sequence);
        let mut parser = MessageParser::new(message.payload, message.not_before, settings);
        while let Some(block) = self.next_records(&mut parser, message.topic).await {
            self.take_records(block).await?;
        }
        self.messages += 1;
        self.pass_over(message.mark);
        if self.bytes > SUBMITTED_BYTES || self.rows > self.tenant.core.steps_per_batch() / 2 {
            self.submit().await?;
        }
        Ok(())
    }

    /// The next records of a message. Bad ones are counted, since no second try would mend them.
    pub async fn next_records(&mut self, message: &mut MessageParser, topic: &str) -> Option<Block> {
        while message.due.is_empty() {
            let parser = message.parser.as_mut()?;
            let inputs = parser.next_off_thread(&self.server.decoders).await.unwrap_or_else(|error| {
                self.reject(topic, error);
                None
            });
            self.notes.log(&parser.take_notes());
            let Some(inputs) = inputs else {
                message.due.extend(message.backlog.release(true));
                message.parser = None;
                break;
            };
            for input in inputs {
                match input {
                    ParsedInput::Records(block) => {
                        message.due.extend(message.backlog.push(self.admitted(block, topic, message.not_before)));
                        if message.backlog.footprint() as u64 > self.server.options.max_step {
                            message.due.extend(message.backlog.release(true));
                        }
                    }
                    ParsedInput::Reject { line, cause } => self.reject(topic, format_args!("line {line}: {cause}")),
                    ParsedInput::Request { .. } => self.reject(topic, ParsedInput::NEEDS_CONNECTION),
                }
            }
        }
        message.due.pop_front()
    }

    /// A message may unpack to any size, so what has gathered is submitted at the first end of a step that follows.
    async fn take_records(&mut self, mut block: Block) -> Result<(), Unavailable> {
        if self.bytes > SUBMITTED_BYTES {
            let ends_step = |pair: &[Time]| pair[0] != pair[1] || pair[0] == Time::NONE;
            let end = block.times().windows(2).position(ends_step).map(|last| last + 1);
            if let Some(end) = end.or((self.bytes as u64 > self.server.options.max_step).then_some(0)) {
                let rest = block.split_off(end);
                self.order.push(mem::replace(&mut block, rest));
                self.submit().await?;
            }
        }
        self.rows += block.len();
        self.bytes += block.footprint();
        self.order.push(block);
        Ok(())
    }

    /// Whoever can publish a position, such as any phone, should not be able to delete a zone.
    fn admitted(&self, block: Block, topic: &str, not_before: Time) -> Block {
        if not_before == Time::NONE && (self.allow_queries || block.controls().is_empty()) {
            return block;
        }
        let mut kept = Block::default();
        for (row, &t) in block.times().iter().enumerate() {
            match block.control(row) {
                Some(Control::Query(_) | Control::Cancel(_)) if !self.allow_queries => {
                    self.reject(topic, "it may not change queries; see allow_queries");
                }
                None if t != Time::NONE && t < not_before => self.count_ignored(),
                _ => kept.push_copy(&block, row),
            }
        }
        kept
    }

    pub fn reject(&self, topic: &str, cause: impl Display) {
        CONNECTOR_REJECTED.add_named(&self.health.name, 1);
        tracing::warn!("connector {}: {topic:?}: {cause}", self.health.name);
    }

    /// Waits until there is something to commit though no message has come.
    pub async fn held_too_long(&self) {
        let overdue = match self.server.ingest.reorder {
            Some(Window::Within(window)) => self.order.oldest_arrival().and_then(|arrived| arrived.checked_add(window)),
            _ => None,
        };
        match overdue.into_iter().chain(self.ack_window.probe_at(self.order.held().0)).min() {
            Some(due) => tokio::time::sleep_until(due.into()).await,
            None => std::future::pending().await,
        }
    }

    /// Lets go of the messages that `--reorder` has held for its whole window, or may hold no longer.
    fn release_held(&mut self) {
        let ((held, bytes), now) = (self.order.held(), Instant::now());
        let limit = match self.server.ingest.reorder {
            None => return,
            Some(Window::All) => "--reorder all would wait for ever, so it sorts only what arrives together".into(),
            Some(_) if bytes as u64 > self.server.options.max_step => {
                "--reorder can hold no more than --max-step".into()
            }
            Some(_) if held >= self.ack_window.size => format!(
                "the broker allows about {} unacknowledged messages, so --reorder sorts only among so many",
                self.ack_window.size
            ),
            Some(Window::Within(window)) => {
                if self.ack_window.probe_at(held).is_some_and(|due| due <= now) {
                    self.ack_window.note_probe(now);
                    self.order.release_oldest(1);
                }
                if let Some(moment) = now.checked_sub(window) {
                    self.order.release_arrived_by(moment);
                }
                return;
            }
        };
        if !mem::replace(&mut self.has_told_of_window, true) {
            tracing::warn!("connector {}: {limit}", self.health.name);
        }
        if self.server.ingest.reorder == Some(Window::All) || bytes as u64 > self.server.options.max_step {
            self.order.release_all();
        } else {
            self.order.release_oldest(held - self.ack_window.size / 2);
        }
    }

    /// Moves the records that are due into steps, and tells whether there were any.
    async fn gather_due(&mut self) -> Result<bool, Unavailable> {
        self.release_held();
        let Tenant { core, searches, .. } = &*self.tenant;
        let mut has_records = false;
        while let Some(block) = self.order.pop() {
            has_records |= !block.is_empty();
            for reason in self.steps.push_admitted(block, Instant::now(), core, searches).await? {
                self.reject("a query", reason);
            }
        }
        (self.rows, self.bytes) = (0, 0);
        Ok(has_records)
    }

    /// Hands the records that are due to the core.
    async fn submit(&mut self) -> Result<(), Unavailable> {
        if self.order.is_rereading() {
            return Ok(());
        }
        let has_records = self.gather_due().await?;
        let core = &self.tenant.core;
        let (done, partial) = self.order.position();
        let last = self.position.as_mut().expect("it has begun somewhere");
        if !self.stores_each_position {
            self.steps.flush(Instant::now());
            self.steps.submit(core).await?;
        } else if has_records || done != last.done {
            self.steps.submit_up_to(core, &self.health.name, SourcePosition { done, partial, ..last.clone() }).await?;
            last.partial = partial;
        }
        last.done = done;
        Ok(())
    }

    /// Returns once all that is due is on disk. It gives the number of the last message that may be acknowledged.
    pub async fn commit(&mut self) -> Result<u64, Unavailable> {
        self.submit().await?;
        self.steps.sync(&self.tenant.core).await?;
        if self.messages > 0 {
            self.health.record_progress(mem::take(&mut self.messages));
        }
        Ok(self.position.as_ref().map_or(0, |position| position.done.sequence))
    }

    /// As [`commit`](Self::commit), at the end of a connection: nothing is held back for sorting any more.
    pub async fn commit_all(&mut self) -> Result<u64, Unavailable> {
        self.order.release_all();
        self.commit().await
    }
}

/// For a source that merges several partitions into runs of records. A run is held and sorted as one message is, and
/// only the source can tell from the runs that are done where it stands.
#[cfg(feature = "kafka")]
impl InboundConnector {
    pub fn take_run(&mut self, number: u64, records: Block) {
        self.steps.omissions.log_first();
        self.order.push_whole(number, records, Instant::now());
    }

    /// Nothing is held back for sorting any more.
    pub fn release_runs(&mut self) {
        self.order.release_all();
    }

    /// Hands the records that are due to the core. `locate` is given the last run that is done and the horizon of the
    /// later ones, and gives the position that this amounts to.
    pub async fn submit_runs(
        &mut self,
        locate: impl FnOnce(u64, Option<i64>) -> SourcePosition,
    ) -> Result<(), Unavailable> {
        let has_records = self.gather_due().await?;
        let (done, partial) = self.order.position();
        let position = locate(done.sequence, partial.and_then(|partial| partial.horizon));
        if has_records || self.position.as_ref() != Some(&position) {
            self.steps.submit_up_to(&self.tenant.core, &self.health.name, position.clone()).await?;
            self.position = Some(position);
        }
        Ok(())
    }

    /// Returns once all that has been submitted is on disk.
    pub async fn sync_runs(&mut self) -> Result<(), Unavailable> {
        self.steps.sync_if_needed(&self.tenant.core).await
    }
}
