//! One partition's way from fetched batches to records, a piece at a time.

use super::json_lines::{DecodedLines, JsonLines, LineOutcome, as_line};
use super::merge::{Origin, Piece};
use crate::brokers::kafka::{KafkaMessage, RecordBatch};
use crate::model::{Block, Id, Time, check_id};
use crate::server::connectors::inbound::{InboundConnector, MessageParser};
use crate::server::ingest::IngestSettings;
use crate::storage::RecordPlace;
use std::collections::VecDeque;

/// A piece has at most this many records, and ends once they or their messages take this many bytes.
const PIECE_ROWS: usize = 2048;
const PIECE_BYTES: usize = 256 << 10;
/// With more partitions than this, their pieces are smaller in proportion, down to a sixteenth.
const FULL_PIECES: usize = 64;
/// Fewer bytes than this are decoded within about a millisecond.
const QUICK_BYTES: usize = 16 << 10;

/// What all partitions of a connector are decoded by.
pub(super) struct MessageDecoder {
    topic: String,
    id_from_key: bool,
    /// For the messages whose key is their id. It gives all records one id, which the key then replaces.
    keyed: IngestSettings,
    lines: Option<JsonLines>,
    /// What a piece's limits are divided by.
    piece_divisor: usize,
    /// The messages that have been read, for the caller to take.
    pub messages: usize,
}

impl MessageDecoder {
    pub fn new(topic: &str, id_from_key: bool, usual: &IngestSettings) -> MessageDecoder {
        let mut keyed = usual.clone();
        keyed.options.id = Some("-".into());
        let lines = JsonLines::new(if id_from_key { &keyed } else { usual }, id_from_key);
        MessageDecoder { topic: topic.into(), id_from_key, keyed, lines, piece_divisor: 1, messages: 0 }
    }

    pub fn set_partitions(&mut self, partitions: usize) {
        self.piece_divisor = partitions.div_ceil(FULL_PIECES).clamp(1, 16);
    }

    /// The id that a key gives the records of its message. Without a key they need their own.
    fn id_of(&self, key: &[u8]) -> Result<Option<Id>, String> {
        if !self.id_from_key || key.is_empty() {
            return Ok(None);
        }
        let id = Id::from_utf8(key).ok_or("with id_from_key, a key is text in UTF-8")?;
        check_id(&id).map(|()| Some(id))
    }
}

/// A message that is being read on its own.
struct OpenMessage {
    parser: MessageParser,
    /// Names it in the log.
    label: String,
    size: usize,
    id: Option<Id>,
    /// That of its next record, which is the row `row` of `block`.
    origin: Origin,
    block: Block,
    block_bytes: usize,
    row: usize,
}

pub(super) struct Partition {
    number: usize,
    /// All before this is in the fields below, or has been decoded.
    pub fetch_offset: i64,
    batches: VecDeque<RecordBatch>,
    batch_bytes: usize,
    /// The records of the batches that were unpacked last, and those of their messages that have not been begun.
    unpacked: Vec<u8>,
    messages: VecDeque<KafkaMessage>,
    open: Option<OpenMessage>,
    /// All records before this one have been given out.
    pub decoded: RecordPlace,
}

impl Piece {
    /// `id` replaces that of an object.
    #[inline]
    fn push(&mut self, block: &Block, row: usize, id: Option<Id>, origin: Origin) {
        match id.filter(|_| !block.rows()[row].id.is_empty()) {
            Some(id) => {
                self.block.push_position(id, block.times()[row], block.rows()[row].at);
                for (name, value) in block.attrs(row) {
                    self.block.push_attr(name.clone(), value.clone());
                }
            }
            None => self.block.push_copy(block, row),
        }
        self.origins.push(origin);
    }
}

fn start_of(offset: i64) -> RecordPlace {
    RecordPlace { offset, row: 0 }
}

fn origin_of(message: &KafkaMessage) -> Origin {
    Origin { place: start_of(message.offset), sent: message.timestamp }
}

/// Unless the work is quick, the other tasks of this thread move to another meanwhile.
async fn off_thread<T>(inbound: &InboundConnector, is_quick: bool, work: impl FnOnce() -> T) -> T {
    if is_quick {
        return work();
    }
    let _permit = inbound.server.decoders.acquire().await;
    tokio::task::block_in_place(work)
}

impl Partition {
    pub fn new(number: usize, next: RecordPlace) -> Partition {
        let (batches, batch_bytes, unpacked, messages, open) = Default::default();
        Partition { number, fetch_offset: next.offset, batches, batch_bytes, unpacked, messages, open, decoded: next }
    }

    /// Adds what a fetch from `fetch_offset` has given.
    pub fn add_batches(&mut self, batches: Vec<RecordBatch>, next_offset: i64) {
        self.batch_bytes += batches.iter().map(RecordBatch::size).sum::<usize>();
        self.batches.extend(batches);
        self.fetch_offset = next_offset;
    }

    pub fn has_batches(&self) -> bool {
        !self.batches.is_empty()
    }

    /// Whether [`decode`](Self::decode) would get further.
    pub fn has_undecoded(&self) -> bool {
        self.decoded.offset < self.fetch_offset
    }

    /// About how many bytes it holds.
    pub fn footprint(&self) -> usize {
        let open = self.open.as_ref().map_or(0, |open| open.size + open.block_bytes + open.parser.footprint());
        self.batch_bytes + self.unpacked.capacity() + self.messages.capacity() * size_of::<KafkaMessage>() + open
    }

    /// Lets go of all that it holds, which then has to be fetched again.
    pub fn evict(&mut self) {
        *self = Partition::new(self.number, self.decoded);
    }

    /// Gives its next records, which may be none.
    pub async fn decode(&mut self, decoder: &mut MessageDecoder, inbound: &mut InboundConnector) -> Piece {
        let (most_rows, most_bytes) = (PIECE_ROWS / decoder.piece_divisor, PIECE_BYTES / decoder.piece_divisor);
        if self.open.is_none() && self.messages.is_empty() && self.has_batches() {
            let is_quick = self.batch_bytes < QUICK_BYTES && !self.batches.iter().any(RecordBatch::is_packed);
            off_thread(inbound, is_quick, || self.unpack(most_bytes, decoder, inbound)).await;
        }
        let (mut piece, mut bytes) = (Piece::default(), 0);
        while piece.origins.len() < most_rows && bytes < most_bytes {
            let room = (most_rows - piece.origins.len(), most_bytes - bytes);
            if self.open.is_some() {
                bytes += self.read_open(&mut piece, room, inbound).await;
                continue;
            }
            bytes += match self.read_lines(&mut piece, room, decoder, inbound).await {
                Some(bytes) => bytes,
                None => {
                    let Some(message) = self.messages.pop_front() else { break };
                    self.begin(&message, decoder, inbound);
                    message.value.len()
                }
            };
        }
        if self.open.is_none() && self.messages.is_empty() {
            (self.unpacked, self.messages) = Default::default();
            self.pass_to(self.batches.front().map_or(self.fetch_offset, |batch| batch.offsets.start));
        }
        piece
    }

    fn pass_to(&mut self, offset: i64) {
        self.decoded = self.decoded.max(start_of(offset));
    }

    /// A batch that its producer has botched is skipped, since no second try would mend it.
    fn unpack(&mut self, enough: usize, decoder: &MessageDecoder, inbound: &InboundConnector) {
        while self.unpacked.len() < enough
            && let Some(batch) = self.batches.pop_front()
        {
            self.batch_bytes -= batch.size();
            let limit = inbound.server.options.max_step as usize;
            if let Err(error) = batch.unpack(self.decoded.offset, limit, &mut self.unpacked, &mut self.messages) {
                let label = self.label(decoder, batch.offsets.start);
                let last = batch.offsets.end - 1;
                inbound.reject(&label, format_args!("the batch up to offset {last} is skipped: {error:#}"));
            }
        }
    }

    fn label(&self, decoder: &MessageDecoder, offset: i64) -> String {
        format!("{}, partition {}, offset {offset}", decoder.topic, self.number)
    }

    /// Reads the next messages together, as far as each is one line of JSON. Gives their bytes, if there are any.
    async fn read_lines(
        &mut self,
        piece: &mut Piece,
        (most_rows, most_bytes): (usize, usize),
        decoder: &mut MessageDecoder,
        inbound: &mut InboundConnector,
    ) -> Option<usize> {
        let (mut lines, mut ids, mut bytes) = (Vec::new(), Vec::new(), 0);
        for message in self.messages.iter().take(most_rows) {
            let is_next = decoder.lines.is_some() && bytes < most_bytes && start_of(message.offset) >= self.decoded;
            let Some(line) = as_line(&self.unpacked[message.value.clone()]).filter(|_| is_next) else { break };
            if decoder.id_from_key {
                let Ok(Some(id)) = decoder.id_of(&self.unpacked[message.key.clone()]) else { break };
                ids.push(id);
            }
            bytes += line.len();
            lines.push(line);
        }
        let json = decoder.lines.as_mut().filter(|_| !lines.is_empty())?;
        let DecodedLines { block, outcomes, notes } =
            off_thread(inbound, bytes < QUICK_BYTES, || json.decode(&lines)).await;
        inbound.notes.log(&notes);

        let last = self.messages[outcomes.len() - 1].offset;
        if piece.origins.is_empty() && ids.is_empty() && block.len() == outcomes.len() {
            decoder.messages += outcomes.len();
            piece.origins.extend(self.messages.drain(..outcomes.len()).map(|message| origin_of(&message)));
            piece.block = block;
        } else {
            let (mut ids, mut row) = (ids.into_iter(), 0);
            for outcome in outcomes {
                let (message, id) = (self.messages.pop_front().expect("each line has a message"), ids.next());
                decoder.messages += usize::from(outcome != LineOutcome::Unusual);
                match outcome {
                    LineOutcome::Record => {
                        piece.push(&block, row, id, origin_of(&message));
                        row += 1;
                    }
                    LineOutcome::Dropped => {}
                    LineOutcome::Unusual => {
                        self.begin(&message, decoder, inbound);
                        while self.open.is_some() {
                            self.read_open(piece, (usize::MAX, usize::MAX), inbound).await;
                        }
                    }
                }
            }
        }
        self.pass_to(last + 1);
        Some(bytes)
    }

    /// Opens a message to be read on its own, unless there is nothing to read in it.
    fn begin(&mut self, message: &KafkaMessage, decoder: &mut MessageDecoder, inbound: &InboundConnector) {
        let (value, origin) = (&self.unpacked[message.value.clone()], origin_of(message));
        decoder.messages += usize::from(origin.place >= self.decoded);
        let label = self.label(decoder, message.offset);
        match decoder.id_of(&self.unpacked[message.key.clone()]) {
            // A tombstone only tells compaction to forget its key.
            _ if value.is_empty() => inbound.count_ignored(),
            Err(cause) => inbound.reject(&label, cause),
            Ok(id) => {
                let settings = if id.is_some() { &decoder.keyed } else { &inbound.server.ingest };
                let (parser, size) = (MessageParser::new(value, Time::NONE, settings), value.len());
                let block = Block::default();
                self.open = Some(OpenMessage { parser, label, size, id, origin, block, block_bytes: 0, row: 0 });
                return;
            }
        }
        self.pass_to(message.offset + 1);
    }

    /// Takes some records of the open message, or closes it. Gives about how many bytes they are.
    async fn read_open(
        &mut self,
        piece: &mut Piece,
        (most_rows, most_bytes): (usize, usize),
        inbound: &mut InboundConnector,
    ) -> usize {
        let Some(open) = &mut self.open else { return 0 };
        if open.row == open.block.len() {
            tokio::task::coop::consume_budget().await;
            let Some(block) = inbound.next_records(&mut open.parser, &open.label).await else {
                let after = open.origin.place.offset + 1;
                self.open = None;
                self.pass_to(after);
                return 0;
            };
            (open.block_bytes, open.block, open.row) = (block.footprint(), block, 0);
        }
        let (row_bytes, earlier) = (open.block_bytes / open.block.len().max(1), piece.origins.len());
        let count = most_rows.min(most_bytes.div_ceil(row_bytes.max(1))).min(open.block.len() - open.row);
        for row in open.row..open.row + count {
            // After a restart or an eviction, the first records of a message may have been given out already.
            if open.origin.place >= self.decoded {
                piece.push(&open.block, row, open.id.clone(), open.origin);
            }
            open.origin.place.row += 1;
        }
        open.row += count;
        self.decoded = self.decoded.max(open.origin.place);
        (piece.origins.len() - earlier) * row_bytes
    }
}
