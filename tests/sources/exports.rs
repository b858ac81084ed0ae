//! Times, objects and positions as exports give them. The values decide, and what they do not show is refused.

use super::{DOCKS, Fix, NOON, each, lines, long_walk, reads, refuses, run, table, walk};
use crate::common::binary::Folder;
use serde_json::json;

const PLAIN: &str = "%Y-%m-%d %H:%M:%S";
/// 27 October 2024, 01:00 UTC, when Berlin's clocks went back from three to two.
const AUTUMN: i64 = 1_729_990_800;

fn in_berlin(t: i64, pattern: &str) -> String {
    jiff::Timestamp::from_second(t).unwrap().in_tz("Europe/Berlin").unwrap().strftime(pattern).to_string()
}

/// The walk, with these columns for its time.
fn timed(names: &str, cells: impl Fn(Fix) -> String) -> String {
    table(&format!("id,{names},lon,lat"), |fix| format!("kim,{},{},{}", cells(fix), fix.lon, fix.lat))
}

/// The walk, with these columns for its position.
fn placed(names: &str, cells: impl Fn(Fix) -> String) -> String {
    table(&format!("id,time,{names}"), |fix| format!("kim,{},{}", fix.iso(), cells(fix)))
}

#[test]
fn what_a_file_says_of_its_zone_beats_the_flag() {
    let local = |fix: Fix| in_berlin(fix.t, PLAIN);
    for file in [
        timed("Time (UTC)", |fix| fix.date(PLAIN)),
        timed("GMT Date,GMT Time", |fix| fix.date("%Y/%m/%d,%H:%M:%S")),
        timed("Time (UTC+2)", local),
        timed("time,utc_offset", |fix| local(fix) + ",+02:00"),
        timed("time,timezone", |fix| local(fix) + ",Europe/Berlin"),
        timed("local_time,utc_time", |fix| format!("{},{}", local(fix), fix.date(PLAIN))),
        timed("time", |fix| in_berlin(fix.t, "%a %b %d %Y %H:%M:%S GMT%z (Central European Summer Time)")),
    ] {
        reads(file, "--timezone America/Chicago", "kim");
    }
}

#[test]
fn the_time_of_the_fix_is_found_in_any_notation() {
    for file in [
        timed("uploaded_at,date,tracked_at", |fix| format!("2024-06-02T08:00:00Z,2024-06-01,{}", fix.iso())),
        timed("epoch,timestamp,datetime", |fix| format!("{0},{0}000,{1}", fix.t, fix.iso())),
        timed("Year,Month,Day,Hour,Minute,Second", |fix| fix.date("%Y,%m,%d,%H,%M,%S")),
        timed("date,time", |fix| fix.date("%Y%m%d,%H%M%S")),
        timed("Date", |fix| fix.date("%H:%M:%S %d-%b-%Y")),
        timed("time", |fix| format!("{:.10}", fix.t as f64 / 86_400.0 + 25_569.0)),
        timed("time (seconds since 2000-01-01)", |fix| (fix.t - 946_684_800).to_string()),
    ] {
        reads(file, "", "kim");
    }
    let matlab = timed("time", |fix| format!("{:.8}", fix.t as f64 / 86_400.0 + 719_529.0));
    run(matlab, "").exits(1).says(&["MATLAB", "--time-format"]);
}

#[test]
fn the_hour_that_repeats_is_settled_by_the_order_of_the_rows() {
    let night = |minutes: &[i64]| {
        let row = |minute: &i64| {
            let lon = if (-30..20).contains(minute) { 4.375 } else { 4.2499 };
            format!("kim,{},{lon},51.875\n", in_berlin(AUTUMN + 60 * minute, PLAIN))
        };
        "id,time,lon,lat\n".to_owned() + &minutes.iter().map(row).collect::<String>()
    };
    let story = [format!("{} enter dock kim", AUTUMN - 1800), format!("{} exit dock kim", AUTUMN + 1200)];
    let mut minutes: Vec<i64> = (-90..90).step_by(10).collect();
    for _ in ["oldest first", "newest first"] {
        assert_eq!(run(night(&minutes), "--timezone Europe/Berlin").exits(0).story(), story);
        minutes.reverse();
    }
    // Sorted by the clock on the wall, the two passes are shuffled together.
    minutes.sort_by_key(|minute| in_berlin(AUTUMN + 60 * minute, PLAIN));
    refuses(night(&minutes), "--timezone Europe/Berlin", &["\"kim\"", "--repeated-hour"]);
    let second = run(night(&[10]), "--timezone Europe/Berlin --repeated-hour second").exits(0);
    assert_eq!(second.story(), [format!("{} enter dock kim", AUTUMN + 600)]);
}

#[test]
fn an_id_that_several_objects_share_gives_way_or_is_refused() {
    let two = |names: &str, shared: &str, [one, other]: [&str; 2]| {
        let rows = |Fix { t, lon, lat }| format!("{shared}{one},{t},{lon},{lat}\n{shared}{other},{},{lon},40", t + 3);
        format!("{names},timestamp,lon,lat\n{}", lines(long_walk(), rows))
    };
    reads(two("vehicle_id,device_id", "N/A,", ["kim", "lee"]), "", "kim");
    reads(two("imei,name", "3.5693E+14,", ["kim", "lee"]), "", "kim");
    reads(two("animal,collar", "wolf,", ["kim", "lee"]), "", "kim");
    refuses(two("device", "", ["phone", "phone"]), "", &["to and fro"]);
}

#[test]
fn one_name_in_two_files_is_refused_if_it_leaps_between_them() {
    let ride = |lat: f64| {
        let point = |fix: Fix| format!(r#"<trkpt lat="{lat}" lon="{}"><time>{}</time></trkpt>"#, fix.lon, fix.iso());
        format!("<gpx><trk><name>Morning Ride</name><trkseg>{}</trkseg></trk></gpx>", lines(long_walk(), point))
    };
    let folder = Folder::new().with("a.gpx", ride(51.875)).with("b.gpx", ride(40.0)).with("q.json", DOCKS);
    assert_eq!(folder.run("run a.gpx b.gpx --queries q.json").exits(1).says(&["--id {file}"]).stdout, "");
    assert_eq!(folder.run("run a.gpx b.gpx --queries q.json --id {file}").exits(0).lines()[0]["object"], "a");
}

#[test]
fn a_folder_is_read_with_the_keys_in_its_paths_and_one_note_for_all() {
    let folder = Folder::new().with("q.json", DOCKS);
    for (key, lat) in [("kim", 51.875), ("lee", 40.0)] {
        let part = folder.path(&format!("fleet/vehicle_id={key}"));
        std::fs::create_dir_all(&part).unwrap();
        let rows = table("timestamp,lon,lat", |fix| format!("{},{},{lat}", fix.t, fix.lon));
        std::fs::write(part.join("part-0.csv.zst"), zstd::encode_all(rows.as_bytes(), 1).unwrap()).unwrap();
    }
    let outcome = folder.with("fleet/_SUCCESS", "").with("fleet/README.md", "Vans").run("run fleet --queries q.json");
    assert_eq!(outcome.story(), [format!("{} enter dock kim", NOON + 10), format!("{} exit dock kim", NOON + 20)]);
    assert_eq!(outcome.says(&["README.md"]).stderr.matches("id=vehicle_id").count(), 1);
}

#[test]
fn a_position_may_be_a_pair_a_geometry_or_scaled() {
    let hex = |fix: Fix| [fix.lon, fix.lat].map(|it| format!("{:016X}", it.to_bits().swap_bytes())).concat();
    for file in [
        placed("location", |fix| format!("\"{}, {}\"", fix.lat, fix.lon)),
        placed("lonlat", |fix| format!("\"[{}, {}]\"", fix.lon, fix.lat)),
        placed("geom", |fix| format!("0101000020E6100000{}", hex(fix))),
        placed("lon,lat", |fix| format!("{},{}", fix.lon * 1e7, fix.lat * 1e7)),
        placed("lon_e6,lat_e6", |fix| format!("{},{}", fix.lon * 1e6, fix.lat * 1e6)),
        table("id time lon lat", |fix| format!("kim   {}  {} {}", fix.iso(), fix.lon, fix.lat)),
        table("id,time,lon,lat", |fix| format!("\"{}\",kim,{},{},{}", fix.t - NOON, fix.iso(), fix.lon, fix.lat)),
    ] {
        reads(file, "", "kim");
    }
    run(placed("coordinates", |fix| format!("\"{},{}\"", fix.lon, fix.lat)), "").exits(1).says(&["lonlat=NAME"]);
}

#[test]
fn a_report_with_no_fix_moves_nothing() {
    let cases = [
        ("id,time,lon,lat", "", "0.0,0"),
        ("id,time,lon,lat", "", "NA,NA"),
        ("MMSI,BaseDateTime,LON,LAT", "", "181,91"),
        ("deviceid,fixtime,longitude,latitude,valid", ",true", "4.2,51.875,false"),
    ];
    for (header, rest, no_fix) in cases {
        let rows = |fix: Fix| {
            format!(
                "kim,{0},{1},{2}{rest}\nkim,{3},{no_fix}",
                fix.iso(),
                fix.lon,
                fix.lat,
                Fix { t: fix.t + 5, ..fix }.iso()
            )
        };
        reads(format!("{header}\n{}", each(rows)), "", "kim");
    }
}

#[test]
fn googles_numbers_that_overflowed_are_negative() {
    let wrapped = |degrees: f64| (1i64 << 32) - (degrees * 1e7) as i64;
    let location =
        |fix: Fix| json!({"latitudeE7": wrapped(fix.lat), "longitudeE7": wrapped(fix.lon), "timestamp": fix.iso()});
    let history = json!({"locations": walk().into_iter().map(location).collect::<Vec<_>>()});
    let story = run(history.to_string(), "--id kim --strict").exits(0).story();
    assert_eq!(story, [format!("{} enter mirror kim", NOON + 10), format!("{} exit mirror kim", NOON + 20)]);
}

#[test]
fn a_track_in_a_format_that_is_not_read_is_refused_with_the_command_for_it() {
    let stamped = "<kml><Placemark><TimeStamp><when>2024-06-01</when></TimeStamp></Placemark></kml>";
    let files = [
        ("<TrainingCenterDatabase><Activities/></TrainingCenterDatabase>", "gpsbabel -i gtrnctr"),
        ("\x0e\x10\x01\x02\0\0\0\0.FIT\0\0", "gpsbabel -i garmin_fit"),
        ("AXXX001\nHFDTE010624\nB1200004812000N01118000EA0050000500\n", "gpsbabel -i igc"),
        ("<kml><Placemark><gx:Track></gx:Track></Placemark></kml>", "gpsbabel -i kml -f FILE -o gpx"),
        (stamped, "transform,trk=wpt"),
    ];
    for (file, command) in files {
        refuses(file, "", &[command]);
    }
}
