//! Zones from KML, Shapefiles, GeoParquet and workbooks.

use super::archives::{workbook, zipped};
use super::columnar::{numbers, parquet, table, texts, with_geo};
use super::survives_damage;
use crate::common::binary::{Folder, Run};
use crate::common::server::Server;
use serde_json::{Value as Json, json};
use shapefile::{Point, Polygon, PolygonRing, ShapeWriter};
use std::io::{BufReader, Cursor, Read, Write};

/// One in the wall of the hollow square, one in its hole, and one on the island beside it.
const POINTS: &str = "id,t,lon,lat\nwall,1,0.5,0.5\nhole,1,2,2\nisland,1,6.5,0.5\n";
const NAME: &str = "Двор & Co";

fn square(low: [f64; 2], size: f64) -> Vec<[f64; 2]> {
    [[0.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, 0.0], [0.0, 0.0]]
        .map(|[x, y]| [low[0] + x * size, low[1] + y * size])
        .into()
}

fn polygons() -> [Vec<Vec<[f64; 2]>>; 2] {
    [vec![square([0.0, 0.0], 4.0), square([1.0, 1.0], 2.0)], vec![square([6.0, 0.0], 1.0)]]
}

fn run(folder: Folder, name: &str) -> Run {
    folder.with("points", POINTS).run(&format!("run points --queries {name} --query-meta owner"))
}

fn assert_is_the_yard(run: Run) {
    let mut found: Vec<Json> =
        run.exits(0).lines().iter().map(|e| json!([e["object"], e["query"], e["meta"]])).collect();
    found.sort_by_key(Json::to_string);
    assert_eq!(found, ["island", "wall"].map(|object| json!([object, NAME, {"owner": 7}])));
}

fn kml() -> String {
    let mut shapes = String::from("<Point><coordinates>2,2</coordinates></Point>");
    for rings in polygons() {
        shapes += "<Polygon>";
        for (index, ring) in rings.iter().enumerate().rev() {
            let side = if index == 0 { "outerBoundaryIs" } else { "innerBoundaryIs" };
            let vertices: String = ring.iter().map(|[x, y]| format!("{x}, {y},30\n")).collect();
            shapes += &format!("<{side}><LinearRing><coordinates>{vertices}</coordinates></LinearRing></{side}>");
        }
        shapes += "</Polygon>";
    }
    format!(
        "<?xml version=\"1.0\"?><k:kml xmlns:k=\"k\"><Folder><name>All</name><Placemark id=\"0A1B\">\
         <name><![CDATA[Двор]]> &amp; C&#111;</name><ExtendedData><Data name=\"owner\"><value>7</value></Data>\
         </ExtendedData><MultiGeometry>{shapes}</MultiGeometry></Placemark></Folder></k:kml>"
    )
}

#[test]
fn kml_and_kmz_have_holes_parts_names_and_data() {
    assert_is_the_yard(run(Folder::new().with("a.kml", kml()), "a.kml"));
    let kmz = zipped(&[("doc.kml", kml().as_bytes()), ("files/pin.png", b"\x89PNG")]);
    assert_is_the_yard(run(Folder::new().with("a.kmz", &kmz), "a.kmz"));
    let gate = "<kml><Placemark><name>gate</name><SimpleData name=\"radius\">1 km</SimpleData>\
        <Point><coordinates>2,2.005</coordinates></Point></Placemark><NetworkLink/></kml>";
    assert_eq!(run(Folder::new().with("a", gate), "a").says(&["NetworkLink"]).story(), ["1 enter gate hole"]);
    run(Folder::new().with("a", gate.replace("2,2.005", "2;2")), "a").exits(1).says(&["line 1", "\"2;2\""]);
    run(Folder::new().with("a", &kml()[..300]), "a").exits(1).says(&["cut short"]);
    survives_damage(kml().as_bytes(), "validate in");

    let server = Server::start(&Folder::new(), "");
    let mut socket = server.socket("http");
    let head = format!("POST /v1/queries HTTP/1.0\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", kmz.len());
    socket.write_all(&[head.as_bytes(), &kmz].concat()).unwrap();
    let mut reply = String::new();
    BufReader::new(socket).read_to_string(&mut reply).unwrap();
    assert!(reply.contains("\"registered\":1"), "{reply}");
}

/// The first shape is marked as deleted. The second has its hole after another outer ring.
fn shp_and_dbf() -> [Vec<u8>; 2] {
    let points = |ring: &Vec<[f64; 2]>| ring.iter().map(|&[x, y]| Point::new(x, y)).collect();
    let [hollow, island] = polygons();
    let mut shp = Cursor::new(Vec::new());
    let mut writer = ShapeWriter::new(&mut shp);
    writer.write_shape(&Polygon::new(PolygonRing::Outer(points(&square([0.0, 0.0], 9.0))))).unwrap();
    let rings = [&hollow[0], &island[0]].map(|ring| PolygonRing::Outer(points(ring)));
    writer.write_shape(&Polygon::with_rings([&rings[..], &[PolygonRing::Inner(points(&hollow[1]))]].concat())).unwrap();
    drop(writer);

    let mut dbf = vec![3, 124, 1, 1, 2, 0, 0, 0, 97, 0, 18, 0];
    for (name, kind, width) in [("NAME", b'C', 12), ("owner", b'N', 5)] {
        dbf.resize(dbf.len().next_multiple_of(32), 0);
        dbf.extend(name.bytes().chain([0; 11]).take(11).chain([kind, 0, 0, 0, 0, width]));
    }
    dbf.resize(96, 0);
    dbf.extend(encoding_rs::WINDOWS_1251.encode(&format!("\r*{:12}    1 {NAME:12} 7.00", "gone")).0.iter());
    [shp.into_inner(), dbf]
}

#[test]
fn a_shapefile_is_read_with_the_files_beside_it() {
    let [shp, dbf] = shp_and_dbf();
    let loose = || Folder::new().with("a.shp", &shp).with("a.DBF", &dbf).with("a.cpg", "ANSI 1251");
    assert_is_the_yard(run(loose(), "a.shp"));
    let archive =
        zipped(&[("gis/a.shp", &shp), ("gis/a.dbf", &dbf), ("gis/a.cpg", b"1251"), ("gis/a.shp.xml", b"<a/>")]);
    assert_is_the_yard(run(Folder::new().with("a.zip", archive), "a.zip"));
    let projected = r#"PROJCS["WGS_1984_Web_Mercator",GEOGCS["GCS_WGS_1984"]]"#;
    run(loose().with("a.prj", projected), "a.shp").exits(1).says(&["projected", "ogr2ogr -t_srs EPSG:4326"]);
    let old = r#"GEOGCS["GCS_Tokyo",DATUM["D_Tokyo",TOWGS84[-146,507,680]]]"#;
    assert_is_the_yard(run(loose().with("a.prj", old), "a.shp").says(&["GCS_Tokyo", "hundreds of metres"]));
    run(loose().with("a.cpg", "UTF-8"), "a.shp").exits(1).says(&["not valid in its encoding"]);
    run(Folder::new().with("a.shp", &shp), "a.shp").exits(0).says(&["no .dbf"]);
    loose().run("run a.shp").exits(1).says(&["--queries"]);
    survives_damage(&shp, "validate in");
}

#[test]
fn geoparquet_and_workbooks_hold_zones() {
    // The outer geometry is big-endian, and the polygons have heights.
    let mut wkb = vec![0, 0, 0, 0, 6, 0, 0, 0, 2];
    for rings in polygons() {
        wkb.extend([1].into_iter().chain(1003u32.to_le_bytes()).chain((rings.len() as u32).to_le_bytes()));
        for ring in rings {
            wkb.extend((ring.len() as u32).to_le_bytes());
            wkb.extend(ring.iter().flat_map(|&[x, y]| [x, y, 30.0]).flat_map(f64::to_le_bytes));
        }
    }
    let shapes = std::sync::Arc::new(arrow_array::BinaryArray::from_iter_values([wkb]));
    let zones = table(&[("name", texts(&[NAME])), ("owner", numbers(&[7.0])), ("where_it_is", shapes)]);
    let file = parquet(&with_geo(zones.clone(), json!({"type": "GeographicCRS", "name": "WGS 84"})));
    assert_is_the_yard(run(Folder::new().with("a", &file), "a"));
    survives_damage(&file, "validate in");
    let projected = parquet(&with_geo(zones, json!({"type": "ProjectedCRS", "name": "UTM 32N"})));
    run(Folder::new().with("a", projected), "a").exits(1).says(&["projected", "ogr2ogr"]);

    let circle = [
        ("name", texts(&["gate"])),
        ("lon", numbers(&[2.0])),
        ("lat", numbers(&[2.005])),
        ("radius_km", numbers(&[1.125])),
    ];
    let book = workbook(&[
        ("Fixes", "id|t|lon|lat\na|1|2|3"),
        ("Sites", "Our sites\nname|lon|lat|radius_km\ngate|2|2.005|1.125"),
    ]);
    for file in [parquet(&table(&circle)), book] {
        assert_eq!(run(Folder::new().with("a", file), "a").exits(0).story(), ["1 enter gate hole"]);
    }
}
