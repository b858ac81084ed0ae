//! Small files that stand for huge ones are refused before the memory is taken, and honest ones of their kind are read.

use super::columnar::{in_all_formats, numbers, table, texts};
use crate::common::binary::Folder;
use crate::common::server::Server;
use arrow_array::builder::{Int32Builder, ListBuilder};
use arrow_array::{types::Int32Type, *};
use flate2::write::GzEncoder;
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder, WriterVersion};
use std::{io::Write, sync::Arc};

/// Reports of ten objects, with one more column.
fn reports_with(note: ArrayRef) -> RecordBatch {
    let ids = Arc::new(Int32Array::from_iter_values((0..note.len() as i32).map(|row| row % 10)));
    let ones = numbers(&vec![1.0; note.len()]);
    table(&[("id", ids), ("lon", ones.clone()), ("lat", ones), ("note", note)])
}

fn repeated(values: ArrayRef, rows: usize) -> ArrayRef {
    Arc::new(DictionaryArray::<Int32Type>::new(vec![0; rows].into(), values))
}

fn parquet_with(batch: &RecordBatch, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[track_caller]
fn assert_refused(file: &[u8], cause: &str) {
    let folder = Folder::new().with("in", file).with("one.csv", "id,lon,lat\na,1,1\n");
    folder.run("run in --attrs note").exits(1).says(&["in", cause]);
    folder.run("run one.csv --queries in --radius 5").exits(1).says(&["in"]);
}

#[track_caller]
fn assert_read(file: &[u8], rows: usize) {
    let folder = Folder::new().with("in", file);
    folder.run("run in --attrs note --stats stats").exits(0);
    assert_eq!(folder.json("stats")["positions"], rows);
}

fn replace_once(file: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let at = memchr::memmem::find(file, old).expect("the file has those bytes");
    [&file[..at], new, &file[at + old.len()..]].concat()
}

/// A Parquet file with no rows, whose schema is a chain of groups around one column.
fn nested_parquet(depth: usize, group: &[u8]) -> Vec<u8> {
    let count = depth + 1;
    let mut footer = vec![0x15, 2, 0x19, 0xfc, count as u8 | 0x80, (count >> 7) as u8 | 0x80, (count >> 14) as u8];
    footer.extend(group.repeat(depth));
    footer.extend(b"\x15\x02\x25\x02\x18\x01x\x00\x16\x00\x19\x0c\x00");
    [b"PAR1", &footer[..], &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat()
}

#[test]
fn a_schema_may_be_only_so_deep() {
    let group = b"\x35\x02\x18\x01g\x15\x02\x00";
    assert_refused(&nested_parquet(100_000, group), "nested deeper");
    Folder::new().with("in", nested_parquet(3, group)).run("run in").exits(1).says(&["no "]);
    // The library would read the number of children whatever type is declared for it.
    assert_refused(&nested_parquet(100_000, b"\x35\x02\x18\x01g\x13\x02\x00"), "malformed");

    let mut deep = numbers(&[1.0]);
    for _ in 0..70 {
        deep = Arc::new(StructArray::try_from(vec![("inner", deep)]).unwrap());
    }
    let files = std::thread::Builder::new().stack_size(64 << 20).spawn(|| in_all_formats(&reports_with(deep)));
    for file in files.unwrap().join().unwrap() {
        assert_refused(&file, "nested deeper");
    }
}

#[test]
fn rows_may_not_expand_to_far_more_than_their_file() {
    let long = "x".repeat(60_000);
    for values in [texts(&[&long]), Arc::new(BinaryArray::from_iter_values([&long]))] {
        for file in in_all_formats(&reports_with(repeated(values.clone(), 2500))) {
            assert_refused(&file, "limit");
        }
    }
    let mut stream = arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &nulls(1).schema()).unwrap();
    stream.write(&nulls(1 << 24)).unwrap();
    assert_refused(&gzipped(&stream.into_inner().unwrap()), "limit");
}

fn nulls(rows: usize) -> RecordBatch {
    table(&["id", "lon", "lat", "note"].map(|name| (name, Arc::new(NullArray::new(rows)) as ArrayRef)))
}

#[test]
fn a_batch_with_one_long_cell_among_short_ones_is_read_in_smaller_ones() {
    let long = "x".repeat(50_000);
    let notes: Vec<&str> = (0..30_000).map(|row| if row == 7 { long.as_str() } else { "short" }).collect();
    let batch = reports_with(texts(&notes));
    let by_deltas =
        WriterProperties::builder().set_dictionary_enabled(false).set_writer_version(WriterVersion::PARQUET_2_0);
    let by_lengths = WriterProperties::builder()
        .set_dictionary_enabled(false)
        .set_column_encoding("note".into(), Encoding::DELTA_LENGTH_BYTE_ARRAY);
    for properties in [WriterProperties::builder(), by_deltas, by_lengths] {
        let properties =
            properties.set_max_row_group_row_count(Some(11_000)).set_compression(Compression::GZIP(Default::default()));
        assert_read(&parquet_with(&batch, properties), notes.len());
    }
}

#[test]
fn what_a_page_says_of_itself_is_not_believed() {
    let plain = || {
        WriterProperties::builder()
            .set_dictionary_enabled(false)
            .set_statistics_enabled(parquet::file::properties::EnabledStatistics::None)
    };
    // The run of lengths begins with the size of its blocks, their parts, and its count. Here that becomes 2^48.
    let batch = reports_with(texts(&["a note that is long enough"]));
    let file = parquet_with(&batch, plain().set_column_encoding("note".into(), Encoding::DELTA_LENGTH_BYTE_ARRAY));
    let honest = b"\x80\x01\x04\x01\x34a note that is long en";
    assert_refused(
        &replace_once(&file, honest, b"\x80\x80\x80\x80\x80\x80\x80\x01\x01\x80\x80\x80\x80\x80\x80\x40\0\0\0nothing."),
        "limit",
    );

    // A list may have any number of values in one row, and a run of nulls takes a few bytes.
    let mut list = ListBuilder::new(Int32Builder::new());
    list.values().append_nulls(5 << 20);
    list.append(true);
    assert_refused(&parquet_with(&reports_with(Arc::new(list.finish())), plain()), "limit");

    let cell = texts(&[&"x".repeat(140 << 20)]);
    assert_refused(
        &parquet_with(&reports_with(cell), plain().set_compression(Compression::ZSTD(Default::default()))),
        "at row 1",
    );
}

#[test]
fn text_may_not_unpack_or_repeat_without_bound() {
    let megabyte = gzipped(format!("a,1,1,{}\n", "x".repeat(1 << 20)).as_bytes());
    assert_refused(&[gzipped(b"id,lon,lat,note\n"), megabyte.repeat(200)].concat(), "250 times");

    let name = "n".repeat(300);
    let folder = Folder::new().with("in", format!("id,lon,lat,{name}\na,1,1,1\n"));
    folder.run(&format!("run in --attrs {name}")).exits(1).says(&["256 bytes", "--attrs"]);
    folder.run("run in").exits(0);
}

#[test]
fn an_upload_of_zones_that_would_fill_the_memory_is_refused_whole() {
    let server = Server::start(&Folder::new(), "");
    let zone = r#"{"type":"Feature","geometry":{"type":"Point","coordinates":[1,1]},"properties":{"radius":5}}"#;
    let ballast = r#"{"":0},"#.repeat(800_000);
    let inherited = format!(
        r#"{{"where":"{}","places":[{}0]}}"#,
        "x".repeat(1 << 20),
        r#"{"lon":1,"lat":1,"radius":5},"#.repeat(600)
    );
    let files = [
        format!("name,lon,lat,radius\n{}", "a,1,2,5\n".repeat(400_000)),
        format!("name,lon,lat,radius,{}\n{}", "n".repeat(100_000), "a,1,2,5,\n".repeat(6000)),
        format!(r#"{{"type":"FeatureCollection","features":[{zone}],"unused":[{ballast}0]}}"#),
        format!(r#"{{"op":"query","id":"q","rect":[0,0,1,1],"meta":[{ballast}0]}}"#),
        format!(
            "<kml><Placemark><LineString><coordinates>{}</coordinates></LineString></Placemark></kml>",
            "1,1 ".repeat(7 << 19)
        ),
        inherited,
    ];
    for file in &files {
        let (status, reply) = server.ask("POST /v1/queries", file);
        assert!(status == 400 && reply.to_string().contains("512 MB"), "{}: {reply}", &file[..40]);
    }
    for route in ["PUT /v1/queries/q", "POST /v1/search", "POST /v1/records"] {
        assert!(server.ask(route, &files[3]).1.to_string().contains("512 MB"), "{route}");
    }
    assert_eq!(server.ok("GET /v1/queries", "")["queries"], serde_json::json!([]));
}
