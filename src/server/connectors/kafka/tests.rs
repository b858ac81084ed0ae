//! The merge against a sort, the position through kills, and joined lines against single messages.

use super::json_lines::{JsonLines, LineOutcome, as_line};
use super::merge::{Merge, Origin, Piece, RunLimits, Stop};
use super::progress::Progress;
use super::resume::at_offset;
use crate::dssp::Window;
use crate::formats::{Context, Delivery, InputOptions};
use crate::geometry::{Point, Space};
use crate::model::{Abilities, Block, Time};
use crate::server::connectors::message_order::MessageOrder;
use crate::server::ingest::{IngestSettings, InputParser, ParsedInput};
use crate::storage::{RecordPlace, SourcePosition, TopicPosition};
use fastrand::Rng;
use std::time::{Duration, Instant};

/// A record in a partition. Its number tells it from all others.
#[derive(Clone, Copy)]
struct Stored {
    number: u32,
    t: Time,
    origin: Origin,
}

/// Spreads records over partitions in stretches, as a producer with no key does. Each is its time and its timestamp.
fn spread(rng: &mut Rng, records: impl IntoIterator<Item = (Time, i64)>) -> Vec<Vec<Stored>> {
    let mut log: Vec<Vec<Stored>> = vec![Vec::new(); rng.usize(1..7)];
    let (mut partition, stretch) = (0, [1, 5, 100][rng.usize(..3)]);
    for ((t, sent), number) in records.into_iter().zip(0..) {
        if rng.u32(..stretch) == 0 {
            partition = rng.usize(..log.len());
        }
        let place = match log[partition].last().map(|last| last.origin.place) {
            Some(last) if rng.u8(..3) == 0 => RecordPlace { row: last.row + 1, ..last },
            last => RecordPlace { offset: last.map_or(0, |last| last.offset + rng.i64(1..3)), row: 0 },
        };
        log[partition].push(Stored { number, t, origin: Origin { place, sent } });
    }
    log
}

fn start(partitions: usize) -> SourcePosition {
    let topic = TopicPosition { partitions: vec![at_offset(0); partitions], ..TopicPosition::default() };
    SourcePosition { topic: Some(topic), ..SourcePosition::default() }
}

fn piece_of(records: &[Stored]) -> Piece {
    let mut piece = Piece::default();
    for record in records {
        piece.block.push_position("a".into(), record.t, Point::new(f64::from(record.number), 0.0));
        piece.origins.push(record.origin);
    }
    piece
}

fn numbers(block: &Block) -> impl Iterator<Item = u32> {
    block.rows().iter().map(|row| row.at.x as u32)
}

/// Feeds the merge in pieces of any size, until it has a run or is empty. `unread` is what each partition has left.
fn advance(merge: &mut Merge, unread: &mut [&[Stored]], rng: &mut Rng) -> Stop {
    let limits = RunLimits { rows: rng.usize(1..40), bytes: usize::MAX, most_bytes: usize::MAX };
    loop {
        let partition = match merge.advance(limits) {
            Stop::Short(partition) => partition,
            stop => return stop,
        };
        let given = unread[partition].split_off(..rng.usize(..90).min(unread[partition].len())).unwrap();
        let after = unread[partition].first().map_or(RecordPlace { offset: 1 << 40, row: 0 }, |it| it.origin.place);
        merge.push(partition, piece_of(given), after);
        merge.set_supply(partition, !unread[partition].is_empty(), i64::MAX);
    }
}

fn merged_runs(log: &[Vec<Stored>], rng: &mut Rng) -> Vec<Block> {
    let (mut merge, mut runs) = (Merge::new(&start(log.len())), Vec::new());
    let mut unread: Vec<&[Stored]> = log.iter().map(Vec::as_slice).collect();
    loop {
        let stop = advance(&mut merge, &mut unread, rng);
        runs.extend(merge.take_run().map(|(block, _)| block).filter(|block| !block.is_empty()));
        if stop == Stop::Empty {
            return runs;
        }
    }
}

fn merged(log: &[Vec<Stored>], rng: &mut Rng) -> Vec<u32> {
    merged_runs(log, rng).iter().flat_map(numbers).collect()
}

fn millis(count: i64) -> Time {
    Time::from_micros(count * 1000)
}

#[test]
fn partitions_that_are_in_order_merge_as_a_sort_does_whatever_their_timestamps() {
    for seed in 0..150 {
        let (mut rng, mut t) = (Rng::with_seed(seed), 0);
        let mut record = || {
            t += rng.i64(0..2);
            (millis(t), rng.i64(-1..400))
        };
        let records: Vec<_> = (0..400).map(|_| record()).collect();
        let log = spread(&mut rng, records.iter().copied());
        let runs = merged_runs(&log, &mut rng);
        let times: Vec<Time> = runs.iter().flat_map(Block::times).copied().collect();
        assert!(times.iter().eq(records.iter().map(|(t, _)| t)), "seed {seed}");
        assert!(runs.windows(2).all(|pair| pair[0].times().last() != pair[1].times().first()), "a step is cut: {seed}");
        let all: Vec<u32> = runs.iter().flat_map(numbers).collect();
        for partition in &log {
            let own: Vec<u32> = partition.iter().map(|record| record.number).collect();
            assert!(all.iter().filter(|number| own.binary_search(number).is_ok()).eq(&own), "seed {seed}");
        }
    }
}

#[test]
fn records_with_no_time_keep_the_order_in_which_they_were_sent() {
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let share = [1, 2, 10][rng.usize(..3)];
        let records: Vec<_> =
            (0..400).map(|n| (if rng.u8(..share) == 0 { Time::NONE } else { millis(n) }, n)).collect();
        let log = spread(&mut rng, records);
        assert!(merged(&log, &mut rng).into_iter().eq(0..400), "seed {seed}");
    }
}

#[test]
fn odd_records_do_not_put_the_others_out_of_order() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        // A clock runs ahead, or behind. Or an old track is loaded in any order, with untimed records among it.
        let mut record = |n: i64| match (seed % 3, rng.u8(..5) == 0) {
            (0, true) => (millis(n + 300_000), n),
            (1, true) => (millis(n - 300_000), n),
            (0 | 1, false) => (millis(n), n),
            (_, is_odd) => (if is_odd || n < 100 { Time::NONE } else { millis(n) }, rng.i64(1 << 40..1 << 41)),
        };
        let records: Vec<_> = (0..400).map(&mut record).collect();
        let mut all = merged(&spread(&mut rng, records.iter().copied()), &mut rng);
        assert_eq!(all.len(), 400);
        all.retain(|&number| records[number as usize].0 == millis(number.into()));
        assert!(all.is_sorted(), "seed {seed}");
    }
}

#[test]
fn a_new_record_waits_for_one_more_look_at_the_other_partitions_and_no_longer() {
    let limits = RunLimits { rows: 100, bytes: usize::MAX, most_bytes: usize::MAX };
    let record = |number: u32| {
        let origin = Origin { place: RecordPlace::default(), sent: 9 };
        piece_of(&[Stored { number, t: millis(number.into()), origin }])
    };
    let (mut merge, after) = (Merge::new(&start(3)), RecordPlace { offset: 1, row: 0 });
    merge.push(0, record(2), after);
    (0..3).for_each(|partition| merge.set_supply(partition, false, 0));
    assert_eq!(merge.advance(limits), Stop::Unsettled);
    merge.set_supply(0, false, 1);
    merge.push(1, record(1), after);
    assert_eq!(merge.advance(limits), Stop::Unsettled);
    merge.set_supply(1, false, 1);
    assert_eq!(merge.advance(limits), Stop::Empty);
    assert!(numbers(&merge.take_run().unwrap().0).eq([1, 2]));
}

/// A run commits at random moments and is killed at random. The window changes with it, and so does the merged order.
#[test]
fn each_record_is_applied_once_whenever_it_is_killed() {
    let windows = [None, Some(Window::Within(Duration::from_millis(40))), Some(Window::All)];
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let time = |n, rng: &mut Rng| if rng.u8(..5) == 0 { Time::NONE } else { millis(n + rng.i64(0..60)) };
        let records: Vec<_> = (0..300).map(|n| (time(n, &mut rng), n)).collect();
        let mut log = spread(&mut rng, records);
        let (mut stored, mut applied, mut is_done) = (start(log.len()), Vec::new(), false);
        while !is_done {
            log.iter_mut().flatten().for_each(|record| record.origin.sent = rng.i64(0..400));
            let positions = &stored.topic.as_ref().unwrap().partitions;
            let mut unread: Vec<&[Stored]> = Vec::new();
            for (records, position) in log.iter().zip(positions) {
                unread.push(&records[records.partition_point(|record| record.origin.place < position.done)..]);
            }
            let (mut merge, mut progress) = (Merge::new(&stored), Progress::new(stored.clone()));
            let mut order = MessageOrder::new(windows[rng.usize(..3)], stored.done, stored.partial);
            while !is_done && rng.u8(..8) > 0 {
                is_done = advance(&mut merge, &mut unread, &mut rng) == Stop::Empty;
                if let Some((block, advance)) = merge.take_run() {
                    order.push_whole(progress.add_run(advance), block, Instant::now());
                }
                if !merge.is_rereading() {
                    order.release_oldest(if is_done { usize::MAX } else { rng.usize(..8) / 6 });
                    while let Some(block) = order.pop() {
                        applied.extend(numbers(&block));
                    }
                    let (done, partial) = order.position();
                    let position = progress.locate(done.sequence, partial.and_then(|partial| partial.horizon));
                    stored = rmp_serde::from_slice(&rmp_serde::to_vec_named(&position).unwrap()).unwrap();
                }
            }
        }
        applied.sort_unstable();
        assert!(applied.into_iter().eq(0..300), "seed {seed}");
    }
}

fn describe(block: &Block, row: usize, has_id: bool) -> String {
    let (id, at) = (Some(&block.rows()[row].id).filter(|_| has_id), block.rows()[row].at);
    format!("{id:?} {at:?} {:?} {:?} {}", block.times()[row], block.attrs(row), block.control(row).is_some())
}

#[test]
fn joined_lines_give_what_each_gives_on_its_own() {
    let lines: [&[u8]; _] = [
        br#"{"id":"a","t":1700000000,"lon":13.4,"lat":52.5}"#,
        br#"{"id":7,"lon":13.4,"lat":52.5,"attrs":{"free":true}}"#,
        br#"{"t":"2024-01-02T03:04:05Z","lon":13.4,"lat":52.5,"id":"late"}"#,
        br#"{"t":1700000001,"lon":13.4,"lat":52.5}"#,
        br#"{"id":"none","t":1700000000,"lon":0,"lat":0}"#,
        br#"{"id":"far","t":1700000000,"lon":13.4,"lat":95}"#,
        br#"{"id":"","t":1700000000,"lon":13.4,"lat":52}"#,
        br#"{"op":"set","id":"a","attrs":{"free":false}}"#,
        br#"{"op":"remove"}"#,
        br#"{"op":"tick","t":1700000002}"#,
        br#"{"op":"cancel"}"#,
        br#"{"op":"cancel","id":"depot"}"#,
        br#"{"op":"sync"}"#,
        br#"{"id":"a"}{"id":"b"}"#,
        br#"{"id":"cut","lon":{}"#,
        b"{\"id\":\"caf\xe9\",\"lon\":1,\"lat\":2}",
        br#"{"name":"n","timestamp":1700000000000,"latitude":52.5,"longitude":13.4}"#,
        br#"{"name":"n","timestamp":null,"latitude":52.5,"longitude":13.4}"#,
        br#"{"name":"n","timestamp":"02/03/2024 10:00","latitude":52.5,"longitude":13.4}"#,
        br#"{"name":"n","timestamp":1700000000000,"latitude":525000000,"longitude":134000000}"#,
        br#"{"id":"i","name":"n","timestamp":1700000000000,"latitude":52.5,"longitude":13.4,"speed":3}"#,
        br#"{"vehicle_id":"v","time":"2024-01-02 03:04:05","position":{"lat":52.5,"lng":13.4}}"#,
        br#"{"t":1700000001,"lon":13.4,"lat":52.5,"attrs":{"id":"nested"}}"#,
        br#"{"t":1700000001,"lon":13.4,"lat":52.5,"name":"n","speed":3}"#,
        br#"{"vehicle_id":"v","t":1700000001,"lon":13.4,"lat":52.5}"#,
        br#"{"id":null,"t":1700000001,"lon":13.4,"lat":52.5}"#,
        br#"{"op":"remove","id":"a"}"#,
        br#"{"op":"set","attrs":{"free":true}}"#,
    ];
    for seed in 0..30 {
        let (mut rng, replaces_ids) = (Rng::with_seed(seed), seed % 2 == 1);
        let options = InputOptions { id: replaces_ids.then(|| "-".into()), ..InputOptions::default() };
        let settings = IngestSettings {
            options,
            context: Context::new(Some(Space::Geo), Abilities::default()),
            reorder: None,
            linger: None,
        };
        let mut json = JsonLines::new(&settings, replaces_ids).unwrap();
        let kinds: Vec<&[u8]> = (0..rng.usize(1..6)).map(|_| as_line(rng.choice(lines).unwrap()).unwrap()).collect();
        for _ in 0..20 {
            let group: Vec<&[u8]> = (0..rng.usize(1..20)).map(|_| *rng.choice(&kinds).unwrap()).collect();
            let (decoded, mut row) = (json.decode(&group), 0);
            assert_eq!(decoded.outcomes.len(), group.len());
            for (line, &outcome) in group.iter().zip(&decoded.outcomes) {
                let (mut parser, mut alone) = (InputParser::new(&settings, Delivery::Message), Vec::new());
                parser.push(line).unwrap();
                parser.finish();
                while let Some(inputs) = parser.next().unwrap_or_default() {
                    alone.extend(inputs.iter().map(|input| match input {
                        ParsedInput::Records(block) => describe(block, 0, !replaces_ids),
                        _ => "bad".into(),
                    }));
                }
                let joined = (outcome == LineOutcome::Record).then(|| describe(&decoded.block, row, !replaces_ids));
                row += usize::from(joined.is_some());
                let line = line.escape_ascii();
                assert!(
                    outcome == LineOutcome::Unusual || joined.iter().eq(&alone),
                    "{seed}: {line}: {joined:?} {alone:?}"
                );
            }
            assert_eq!(row, decoded.block.len());
        }
        for usual in [lines[0], lines[16], lines[21]] {
            let outcomes = JsonLines::new(&settings, replaces_ids).unwrap().decode(&[usual; 3]).outcomes;
            assert_eq!(outcomes, [LineOutcome::Record; 3], "{}", usual.escape_ascii());
        }
    }
}
