//! Parquet and Arrow, in and out.

use super::{STORY, YARD, first_events, run, survives_damage};
use crate::common::binary::Folder;
use arrow_array::types::{Int8Type, TimestampMicrosecondType};
use arrow_array::{cast::AsArray, *};
use arrow_ipc::writer::{FileWriter, StreamWriter};
use arrow_schema::{DataType, Field};
use parquet::arrow::{ArrowWriter, arrow_reader::ParquetRecordBatchReader};
use parquet::file::properties::WriterProperties;
use serde_json::json;
use std::sync::Arc;

pub fn table(columns: &[(&str, ArrayRef)]) -> RecordBatch {
    RecordBatch::try_from_iter(columns.iter().cloned()).unwrap()
}

pub fn with_geo(batch: RecordBatch, crs: serde_json::Value) -> RecordBatch {
    let geo = json!({"primary_column": "where_it_is", "columns": {"where_it_is": {"encoding": "WKB", "crs": crs}}});
    let schema = batch.schema().as_ref().clone().with_metadata([("geo", geo.to_string())]);
    batch.with_schema(Arc::new(schema)).unwrap()
}

pub fn parquet(batch: &RecordBatch) -> Vec<u8> {
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(3000)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

pub fn in_all_formats(batch: &RecordBatch) -> [Vec<u8>; 3] {
    let mut file = FileWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    file.write(batch).unwrap();
    let mut stream = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    stream.write(batch).unwrap();
    [parquet(batch), file.into_inner().unwrap(), stream.into_inner().unwrap()]
}

pub fn texts(values: &[&str]) -> ArrayRef {
    Arc::new(StringArray::from(values.to_vec()))
}

pub fn numbers(values: &[f64]) -> ArrayRef {
    Arc::new(Float64Array::from(values.to_vec()))
}

/// The story's two reports, with these columns of time.
pub fn story_with(times: &[(&str, ArrayRef)]) -> RecordBatch {
    let place = [("id", texts(&["Zoë"; 2])), ("lon", numbers(&[8.625, 9.125])), ("lat", numbers(&[47.375; 2]))];
    table(&[&place, times].concat())
}

const MILLIS: [i64; 2] = [1_711_929_600_000, 1_713_225_600_500];

#[test]
fn times_of_every_type_give_the_same_events() {
    let utc = TimestampMillisecondArray::from(MILLIS.to_vec()).with_timezone("+09:00");
    let local = TimestampNanosecondArray::from(MILLIS.map(|ms| (ms + 7_200_000) * 1_000_000).to_vec());
    let days = Arc::new(Date32Array::from(vec![19_814, 19_829]));
    let cases: [(&[(&str, ArrayRef)], &str); 6] = [
        (&[("t", Arc::new(utc))], "--timezone Europe/Zurich"),
        (&[("noted", Arc::new(local))], "--timezone Europe/Zurich"),
        (&[("t", Arc::new(Int64Array::from(MILLIS.to_vec())))], ""),
        (&[("t", numbers(&[1_711_929_600.0, 1_713_225_600.5]))], ""),
        (&[("time", texts(&["01/04/2024 00:00", "16/04/2024 00:00:00.5"]))], ""),
        (&[("date", days), ("time", Arc::new(Time32MillisecondArray::from(vec![0, 500])))], ""),
    ];
    for (times, flags) in cases {
        for file in in_all_formats(&story_with(times)) {
            assert_eq!(run("in", file, flags).exits(0).story(), STORY, "{times:?}");
        }
    }
}

fn wkb_point(x: f64, y: f64) -> Vec<u8> {
    [&[1, 1, 0, 0, 0][..], &x.to_le_bytes(), &y.to_le_bytes()].concat()
}

#[test]
fn positions_may_be_nested_decimal_or_binary_and_a_null_is_no_position() {
    let ids: ArrayRef = Arc::new(DictionaryArray::<Int8Type>::from_iter(["Zoë"; 3]));
    let t = numbers(&[1_711_929_600.0, 1_711_929_601.0, 1_713_225_600.5]);
    let lon = Decimal128Array::from(vec![8625, 0, 9125]).with_precision_and_scale(9, 3).unwrap();
    let fields = vec![Field::new("lon", lon.data_type().clone(), false), Field::new("lat", DataType::Float32, false)];
    let children: Vec<ArrayRef> = vec![Arc::new(lon), Arc::new(Float32Array::from(vec![47.375; 3]))];
    let nested = StructArray::new(fields.into(), children, Some(vec![true, false, true].into()));
    let points = BinaryArray::from_iter([Some(wkb_point(8.625, 47.375)), None, Some(wkb_point(9.125, 47.375))]);
    let with_points = table(&[("id", ids.clone()), ("t", t.clone()), ("where_it_is", Arc::new(points))]);
    for batch in [table(&[("id", ids), ("t", t), ("at", Arc::new(nested))]), with_geo(with_points.clone(), json!(null))]
    {
        for file in in_all_formats(&batch) {
            assert_eq!(run("in", file, "").exits(0).says(&["1 with no position"]).story(), STORY);
        }
    }
    let projected = with_geo(with_points, json!({"type": "ProjectedCRS", "name": "CH1903+ / LV95"}));
    run("in", parquet(&projected), "").exits(1).says(&["LV95", "ogr2ogr"]);
}

#[test]
fn a_long_table_gives_what_its_csv_gives_and_has_the_same_checks() {
    let mut rng = fastrand::Rng::with_seed(1);
    let rows: Vec<[f64; 6]> = (0..10_000)
        .map(|row| {
            let (ship, speed) = (f64::from(row % 7), f64::from(rng.u8(..4)));
            [f64::from(row), ship, 1.7e9 + f64::from(row / 7 * 60), 8.745 + rng.f64() / 100.0, 47.3, speed]
        })
        .collect();
    let names = ["id", "callsign", "timestamp", "lon", "lat", "speed"];
    let columns = (0..6).map(|index| (names[index], numbers(&Vec::from_iter(rows.iter().map(|row| row[index])))));
    let lines = rows.iter().map(|row| row.map(|number| number.to_string()).join(","));
    let csv = [names.join(",")].into_iter().chain(lines).collect::<Vec<_>>().join("\n");
    let flags = r#"--skip {"speed":0}"#;
    let expected = run("in", csv, flags).exits(0).says(&["callsign"]).stdout;
    assert!(expected.lines().count() > 1000);
    for file in in_all_formats(&table(&Vec::from_iter(columns))) {
        assert!(run("in", &file, flags).exits(0).says(&["callsign"]).stdout == expected);
        run("in", file, "--attrs colour").exits(1).says(&["no such column"]);
    }
}

#[test]
fn attributes_keep_their_types() {
    let big: ArrayRef = Arc::new(Int64Array::from(vec![9_007_199_254_740_993; 2]));
    let flag: ArrayRef = Arc::new(BooleanArray::from(vec![true; 2]));
    let single: ArrayRef = Arc::new(Float32Array::from(vec![0.1; 2]));
    let columns = [("a", big), ("b", flag), ("c", single), ("d", texts(&["007"; 2])), ("e", numbers(&[f64::NAN; 2]))];
    let events = first_events(parquet(&story_with(&columns)), &["a", "b", "c", "d", "e"]);
    assert_eq!(events[0]["attrs"], json!({"a": "9007199254740993", "b": true, "c": 0.1, "d": "007"}));
}

#[test]
fn a_damaged_table_gives_an_error() {
    for file in in_all_formats(&story_with(&[("t", numbers(&[1.0, 2.0]))])) {
        run("in", &file[..file.len() - 20], "").exits(1).says(&["cut short"]);
        survives_damage(&file, "run in");
    }
}

#[test]
fn events_and_visits_are_written_with_types() {
    let folder = Folder::new()
        .with("in", parquet(&story_with(&[("t", Arc::new(Int64Array::from(MILLIS.to_vec())))])))
        .with("yard", YARD.replace("\"rect\"", r#""meta":{"gate":7},"rect""#))
        .with("far", r#"{"op":"query","id":"far","rect":[0,0,1,1]}"#);
    for format in ["parquet", "arrow"] {
        let read = |command: &str| {
            let bytes = folder.spawn(&format!("{command} in --output {format}")).wait_with_output().unwrap().stdout;
            let reader: Box<dyn RecordBatchReader> = match format {
                "parquet" => Box::new(ParquetRecordBatchReader::try_new(bytes::Bytes::from(bytes), 100).unwrap()),
                _ => Box::new(arrow_ipc::reader::FileReader::try_new(std::io::Cursor::new(bytes), None).unwrap()),
            };
            let empty = RecordBatch::new_empty(reader.schema());
            reader.last().map_or(empty, Result::unwrap)
        };
        let events = read("run --queries yard");
        assert_eq!(events["t"].as_primitive::<TimestampMicrosecondType>().values(), &MILLIS.map(|ms| ms * 1000));
        assert_eq!((&events["event"], &events["lon"]), (&texts(&["enter", "exit"]), &numbers(&[8.625, 9.125])));
        assert_eq!((events["reason"].null_count(), &events["meta"]), (2, &texts(&[r#"{"gate":7}"#; 2])));
        let visits = read("visits --queries yard --timezone Europe/Zurich");
        assert_eq!(visits["left"].as_primitive::<TimestampMicrosecondType>().timezone(), Some("Europe/Zurich"));
        assert_eq!((&visits["seconds"], visits["gate"].data_type()), (&numbers(&[1_296_000.5]), &DataType::Int64));
        let none = read("visits --queries far");
        assert!(none.num_rows() == 0 && matches!(none["entered"].data_type(), DataType::Timestamp(..)));
    }
}
