//! The fast paths against serde_json and the csv crate, and every format however its bytes are cut.

use crate::formats::{Context, Delivery, Framer, InputOptions};
use crate::geometry::Space;
use crate::model::{Block, Time};
use fastrand::Rng;
use serde_json::{Value as Json, json};
use std::io::Write;

type Report = (String, Option<Time>, [f64; 2]);

/// The reports, and the lines of the bad records.
fn read(bytes: &[u8], rng: &mut Rng) -> (Vec<Report>, Vec<u64>) {
    read_as([Delivery::File, Delivery::Message, Delivery::Live][rng.usize(..3)], bytes, rng)
}

fn read_as(delivery: Delivery, bytes: &[u8], rng: &mut Rng) -> (Vec<Report>, Vec<u64>) {
    let context = Context::new(Some(Space::Plane), Default::default());
    let (mut framer, mut block) =
        (Framer::new("track", delivery, &InputOptions::default(), &context), Block::default());
    let (mut lines, mut rejects) = (0, Vec::new());
    let longest = [1, 7, 300, 100_000][rng.usize(..4)];
    let mut rest = Some(bytes);
    while let Some(left) = rest {
        let (piece, later) = left.split_at(rng.usize(1..=longest).min(left.len()));
        if piece.is_empty() {
            framer.finish()
        } else {
            framer.push(piece)
        }
        rest = (!piece.is_empty()).then_some(later);
        while let Some(chunk) = framer.next_chunk().unwrap() {
            let decoded = chunk.decode(&mut block);
            rejects.extend(decoded.rejects.iter().map(|reject| lines + reject.line));
            lines += decoded.lines;
        }
    }
    let report = |(row, t): (&crate::model::Row, &Time)| (row.id.to_string(), t.known(), [row.at.x, row.at.y]);
    (block.rows().iter().zip(block.times()).map(report).collect(), rejects)
}

fn reports(rng: &mut Rng) -> Vec<Report> {
    let number = |rng: &mut Rng| match rng.u8(..4) {
        0 => f64::from(rng.i32(-999..999)),
        1 => f64::from(rng.i32(..)) / 1e6,
        2 => rng.f64() * 1e-9,
        _ => (rng.f64() - 0.5) * 1e4,
    };
    let id = |rng: &mut Rng| {
        (0..rng.usize(1..7))
            .map(|_| ["v", "7", "007", "é", "a b", "\"", ",", "]}", "\\", "x\ny"][rng.usize(..10).min(rng.usize(..10))])
            .collect()
    };
    (0..40)
        .map(|_| {
            (
                id(rng),
                Some(Time::from_micros(1_700_000_000_000_000 + 250_000 * rng.i64(..99).rem_euclid(99))),
                [number(rng), number(rng)],
            )
        })
        .collect()
}

fn json_of((id, t, [x, y]): &Report) -> Json {
    json!({"id": id, "t": t, "x": x, "y": y})
}

#[test]
fn every_format_gives_what_its_library_wrote_however_it_arrives() {
    let rng = &mut Rng::with_seed(11);
    for _ in 0..40 {
        let reports = reports(rng);
        let records: Vec<Json> = reports.iter().map(json_of).collect();
        let ending = [csv::Terminator::CRLF, csv::Terminator::Any(b'\n')][rng.usize(..2)];
        let mut table =
            csv::WriterBuilder::new().delimiter(b",;\t|"[rng.usize(..4)]).terminator(ending).from_writer(Vec::new());
        table.write_record(["x", "id", "y", "t"]).unwrap();
        for (id, t, [x, y]) in &reports {
            table.serialize((x, id, y, t)).unwrap();
        }
        let lines: String = records.iter().map(|record| format!("{record}\n")).collect();
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(lines.as_bytes()).unwrap();
        let forms = [
            table.into_inner().unwrap(),
            packed.finish().unwrap(),
            "\u{feff}".encode_utf16().chain(lines.encode_utf16()).flat_map(u16::to_be_bytes).collect(),
            lines.into_bytes(),
            serde_json::to_vec(&records).unwrap(),
            serde_json::to_vec_pretty(&json!({"count": [40], "data": records, "next": {"data": []}})).unwrap(),
            records.iter().flat_map(|record| serde_json::to_vec_pretty(record).unwrap()).collect(),
            records.iter().flat_map(|record| rmp_serde::to_vec(record).unwrap()).collect(),
            reports.iter().flat_map(|(id, t, [x, y])| rmp_serde::to_vec(&(id, t, x, y)).unwrap()).collect(),
        ];
        for (number, form) in forms.iter().enumerate() {
            assert_eq!(read(form, rng), (reports.clone(), Vec::new()), "form {number}");
        }
    }
}

#[test]
fn a_damaged_line_is_read_as_serde_json_reads_it_and_costs_no_other() {
    #[derive(serde::Deserialize)]
    struct Plain {
        id: crate::model::Id,
        t: Option<Time>,
        x: f64,
        y: f64,
    }
    let (rng, mut refused) = (&mut Rng::with_seed(12), 0);
    for _ in 0..300 {
        let mut lines: Vec<Vec<u8>> =
            reports(rng).iter().map(|report| json_of(report).to_string().into_bytes()).collect();
        for line in lines.iter_mut().skip(1).filter(|line| line.is_ascii()) {
            // The keys stay, since a record under other names is another matter.
            let place = rng.usize(6..line.len());
            if !b"txy".contains(&line[place]) && !line[place - 1..].starts_with(b"\"t") {
                line[place] = b"0019.-+eE ,:\"\\}"[rng.usize(..15)];
            }
        }
        let parsed =
            lines.iter().map(|line| serde_json::from_slice::<Plain>(line).ok().filter(|plain| !plain.id.is_empty()));
        let expected: Vec<Option<Report>> =
            parsed.map(|plain| plain.map(|Plain { id, t, x, y }| (id.to_string(), t, [x, y]))).collect();
        let bad: Vec<u64> = (1..).zip(&expected).filter(|(_, report)| report.is_none()).map(|(line, _)| line).collect();
        refused += bad.len();
        assert_eq!(read(&lines.join(&b'\n'), rng), (expected.into_iter().flatten().collect(), bad));
    }
    assert!(refused > 2000);
}

#[test]
fn a_damaged_row_is_read_as_it_is_with_its_fields_in_quotes() {
    let (rng, mut refused) = (&mut Rng::with_seed(13), 0);
    for _ in 0..200 {
        let (mut bare, mut quoted) = (String::from("x,id,other,y,t\n"), String::from("x,id,other,y,t\n"));
        for _ in 0..60 {
            let (x, y, t) = (f64::from(rng.i32(-9999..9999)) / 8.0, rng.i16(..), 1_700_000_000 + rng.u32(..2));
            let mut row =
                format!("{x},v{},,{y},{t}{}", rng.u64(..) >> rng.u8(..64), ["", ".25"][rng.usize(..2)]).into_bytes();
            let place = rng.usize(..2 * row.len());
            if let Some(byte) = row.get_mut(place) {
                *byte = b"0019.-e ,"[rng.usize(..9)];
            }
            let (row, ending) = (String::from_utf8(row).unwrap(), ["\n", "\r\n"][rng.usize(..2)]);
            quoted += &format!("\"{}\"{ending}", row.split(',').map(str::trim).collect::<Vec<_>>().join("\",\""));
            bare += &(row + ending);
        }
        let expected = read(quoted.as_bytes(), rng);
        refused += expected.1.len();
        assert_eq!(read(bare.as_bytes(), rng), expected, "{bare}");
    }
    assert!((1000..6000).contains(&refused), "{refused}");
}

#[test]
fn what_the_values_decide_does_not_depend_on_how_they_arrive() {
    let rng = &mut Rng::with_seed(14);
    let rows: String = (0..700).map(|row| format!("{row},kim,u,{},{row},0\n", 1_700_000_000 + row)).collect();
    let table = format!("id,user_id,t,tst,x,y\n{rows}");
    let gpx = b"<?xml version='1.0' encoding='koi8-r'?><gpx><trk><name>\xd1</name><trkpt lat='1' lon='2'/></trk></gpx>";
    for _ in 0..12 {
        for (delivery, last_id) in [(Delivery::File, "kim"), (Delivery::Live, "699")] {
            let (reports, rejects) = read_as(delivery, table.as_bytes(), rng);
            assert_eq!((reports.len(), &*reports[699].0, rejects.len()), (700, last_id, 0));
        }
        assert_eq!(read(gpx, rng).0[0].0, "я");
    }
}

#[test]
fn no_damage_to_a_wrapper_causes_a_panic() {
    let rng = &mut Rng::with_seed(15);
    let context = Context::new(None, Default::default());
    let whole = r#"{"t":1,"é":[],"features":[{"id":"é\"]","x":1,"y":2},{"id":"b","p":[{"x":1,"y":2}]}],"z":{"k":[1]}}"#;
    for _ in 0..3000 {
        let mut bytes = whole.repeat(2).into_bytes();
        for _ in 0..rng.usize(1..4) {
            let place = rng.usize(1..bytes.len());
            bytes[place] = b"{}[],:\"\\\n "[rng.usize(..10)];
        }
        let mut framer = Framer::new("track", Delivery::Live, &InputOptions::default(), &context);
        let mut pieces = bytes.chunks(rng.usize(1..200)).map(Some).chain([None]);
        loop {
            match framer.next_chunk() {
                Ok(Some(chunk)) => drop(chunk.decode(&mut Block::default())),
                Ok(None) => match pieces.next() {
                    Some(Some(piece)) => framer.push(piece),
                    Some(None) => framer.finish(),
                    None => break,
                },
                Err(_) => break,
            }
        }
    }
}
