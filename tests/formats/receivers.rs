//! NMEA and AIS, from files, pipes and sockets.

use super::{YARD, first_events, run};
use crate::common::binary::Folder;
use crate::common::server::{Server, eventually};
use serde_json::json;
use std::{io::Write, net::UdpSocket};

const INSIDE: &str = "4722.5000,N,00837.5000,E";
const OUTSIDE: &str = "4722.5000,N,00907.5000,E";

fn with_checksum(body: &str) -> String {
    format!("{body}*{:02X}", body.bytes().fold(0, |sum, byte| sum ^ byte))
}

fn rmc(time: &str, date: &str, place: &str) -> String {
    format!("${}\r\n", with_checksum(&format!("GNRMC,{time},A,{place},12.5,90.0,{date},,,A")))
}

fn gga(time: &str, place: &str) -> String {
    format!("${}\r\n", with_checksum(&format!("GPGGA,{time},{place},1,08,0.9,545.4,M,46.9,M,,")))
}

/// Packs fields, each a value and its width in bits.
fn payload(fields: &[(i64, usize)]) -> String {
    let bits: Vec<u8> =
        fields.iter().flat_map(|&(n, width)| (0..width).rev().map(move |i| (n >> i & 1) as u8)).collect();
    let six = |chunk: &[u8]| (0..6).fold(0, |n, i| n << 1 | chunk.get(i).unwrap_or(&0));
    bits.chunks(6).map(six).map(|n| char::from(n + if n < 40 { 48 } else { 56 })).collect()
}

fn vdm(part: &str, payload: &str) -> String {
    format!("!{}", with_checksum(&format!("AIVDM,{part},A,{payload},0")))
}

fn class_a(mmsi: i64, [lon, lat]: [f64; 2], speed: i64) -> String {
    let [lon, lat] = [lon, lat].map(|degrees| (degrees * 600_000.0) as i64);
    let head = [(1, 6), (0, 2), (mmsi, 30), (5, 4), (0, 8), (speed, 10), (0, 1)];
    vdm("1,1,", &payload(&[&head[..], &[(lon, 28), (lat, 27), (1234, 12), (511, 9), (0, 31)]].concat()))
}

#[test]
fn each_time_gives_one_dated_fix_in_any_order_of_sentences() {
    let story = ["1711929599.5 enter yard van", "1711929600 exit yard van"];
    let (before, after) = (("235959.50", "310324"), ("000000.00", "010424"));
    let zda = format!("${}\n", with_checksum("GPZDA,235959.50,31,03,2024,00,00"));
    for sentences in [
        vec![
            rmc(before.0, before.1, INSIDE),
            gga(before.0, INSIDE),
            rmc(after.0, after.1, OUTSIDE),
            gga(after.0, OUTSIDE),
        ],
        vec![
            gga(before.0, INSIDE),
            rmc(before.0, before.1, INSIDE),
            gga(after.0, OUTSIDE),
            rmc(after.0, after.1, OUTSIDE),
        ],
        vec![rmc(before.0, before.1, INSIDE), gga(after.0, OUTSIDE)],
        vec![gga(before.0, INSIDE), rmc(after.0, after.1, OUTSIDE)],
        vec!["22.5,N,0*11\n".into(), zda, gga(before.0, INSIDE), gga(after.0, OUTSIDE)],
    ] {
        let outcome = run("van.nmea", sentences.concat(), "--strict").exits(0).says(&["2 positions"]).says(&["--id"]);
        assert_eq!(outcome.story(), story, "{sentences:?}");
    }
    let undated = run("van.nmea", gga(before.0, INSIDE), "").exits(0).says(&["no date"]);
    assert_eq!(undated.lines()[0].get("t"), None);
}

#[test]
fn void_damaged_and_other_sentences_are_counted_and_skipped() {
    let good = rmc("120000", "010424", "3351.0000,S,07030.0000,W");
    let log = [
        format!("${}\n", with_checksum(&format!("GPRMC,115959,V,{INSIDE},,,060180,,,N"))),
        format!("${}\n", with_checksum("GPGSV,1,1,00")),
        format!("${}\n", with_checksum("PGRMC,A,218.8,100,,,,,,A,3,1,2,4,30")),
        rmc("115958", "010424", INSIDE).replace("4722", "4723"),
        rmc("115957", "010424", INSIDE)[..52].to_string() + "\n",
        rmc("115956", "010424", "4772.5000,N,00837.5000,E"),
        good,
    ];
    run("van.log", log.concat(), "").says(&["van.log:4", "checksum"]).says(&["3 rejected", "3 with no position"]);
    let events = first_events(log.concat(), &["speed", "course"]);
    let expected = json!({"t": 1711972800, "event": "enter", "query": "world", "object": "in", "lon": -70.5,
        "lat": -33.85, "attrs": {"speed": 12.5, "course": 90.0}});
    assert_eq!(events, [expected]);
}

#[test]
fn every_kind_of_ais_position_is_read_with_its_time() {
    let class_b = |kind: i64, mmsi: i64, rest: usize| {
        let head = [(kind, 6), (0, 2), (mmsi, 30), (0, 8), (55, 10), (0, 1), (-42_300_000, 28), (-20_310_000, 27)];
        payload(&[&head[..], &[(3600, 12), (77, 9)], &vec![(0, 1); rest]].concat())
    };
    let long_range =
        payload(&[(27, 6), (0, 2), (5, 30), (0, 2), (1, 4), (-42_300, 18), (-20_310, 17), (63, 6), (90, 9)]);
    let extended = class_b(19, 4, 179);
    let log = [
        format!("\\{}\\{}", with_checksum("s:quay,c:1700000001"), class_a(1, [-70.5, -33.85], 123)),
        format!("{},s22345,d-098,T12.345678901,r003669958,1700000002", class_a(2, [-70.5, -33.85], 1023)),
        format!("2023-11-14T22:13:23Z {}", vdm("1,1,", &class_b(18, 3, 35))),
        format!("\\{}\\{}", with_checksum("g:1-2-7,c:1700000004000"), vdm("2,1,7", &extended[..12])),
        vdm("2,1,8", "55555555"),
        vdm("2,2,7", &extended[12..]),
        // The second part of another kind of message may look like a position report.
        vdm("2,2,8", &class_b(18, 8, 35)),
        format!("{},1700000005", vdm("1,1,", &long_range)),
        class_a(9, [181.0, 91.0], 0),
    ];
    let events = first_events(log.join("\n"), &["speed", "course", "heading", "status"]);
    let attrs = [
        json!({"speed": 12.3, "course": 123.4, "status": 5.0}),
        json!({"course": 123.4, "status": 5.0}),
        json!({"speed": 5.5, "heading": 77.0}),
        json!({"speed": 5.5, "heading": 77.0}),
        json!({"course": 90.0, "status": 1.0}),
    ];
    assert_eq!(events.len(), attrs.len());
    for ((event, attrs), number) in events.iter().zip(attrs).zip(1..) {
        let expected = json!({"t": 1_700_000_000 + number, "event": "enter", "query": "world",
            "object": number.to_string(), "lon": -70.5, "lat": -33.85, "attrs": attrs});
        assert_eq!(*event, expected);
    }
}

#[test]
fn receivers_report_over_a_pipe_tcp_and_udp() {
    let folder = Folder::new().with("yard.json", YARD);
    let piped = folder.pipe("run --queries yard.json", &format!("0*5C\r\n{}\r\n", class_a(7, [8.625, 47.375], 1)));
    assert_eq!(piped.exits(0).lines()[0]["object"], "7");

    let server = Server::start(&folder, "--clock event --queries yard.json --udp 127.0.0.1:0");
    let mut tcp = server.socket("tcp");
    tcp.write_all(rmc("120000", "010424", INSIDE).as_bytes()).unwrap();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    let ship = class_a(7, [8.625, 47.375], 1);
    for datagram in [rmc("120000", "010424", OUTSIDE), gga("120001", INSIDE).trim().into(), ship] {
        udp.send_to(datagram.as_bytes(), server.address("udp")).unwrap();
    }
    let mut ids = [tcp.local_addr().unwrap().to_string(), udp.local_addr().unwrap().to_string(), "7".into()];
    ids.sort();
    eventually("all three are in the yard", || server.ok("GET /v1/queries/yard/result", "")["objects"] == json!(ids));
    let object = server.ok(&format!("GET /v1/objects/{}", udp.local_addr().unwrap()), "");
    assert_eq!(object["t"], 1711972801, "a GGA has the date of an earlier datagram's RMC");
}

#[test]
fn gns_and_gll_are_fixes_unless_they_are_void() {
    let sentence = |body: String| format!("${}\n", with_checksum(&body));
    let log = [
        sentence("GPZDA,120000,01,04,2024,00,00".into()),
        sentence(format!("GNGNS,120001,{INSIDE},AAN,12,0.9,545.4,46.9,,")),
        sentence(format!("GNGNS,120002,{OUTSIDE},NNN,00,,,,,")),
        sentence(format!("GPGLL,{OUTSIDE},120003,V,N")),
        sentence(format!("GPGLL,{OUTSIDE},120004,A,A")),
    ];
    let outcome = run("van.nmea", log.concat(), "--strict").exits(0).says(&["2 positions"]);
    assert_eq!(outcome.story(), ["1711972801 enter yard van", "1711972804 exit yard van"]);
}

#[test]
fn a_loggers_date_and_time_beside_a_sentence_are_its_time() {
    let ship = class_a(7, [8.625, 47.375], 1);
    let lines = [
        (format!("2024-04-01 12:00:05 {ship}"), ""),
        (format!("2024-04-01,12:00:05,{ship}"), ""),
        (format!("[2024/04/01 14:00:05] {ship}"), "--timezone Europe/Berlin"),
        (format!("{ship},2024-04-01 12:00:05"), ""),
        (format!("2024-04-01\t12:00:05.000\t{ship}"), ""),
    ];
    for (line, flags) in lines {
        assert_eq!(run("ais.log", format!("{line}\n"), flags).exits(0).story(), ["1711972805 enter yard 7"], "{line}");
    }
}
