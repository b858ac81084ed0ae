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
    run(loose().with("a.prj", projected), "a.shp").exits(1).says(&["Web_Mercator", "ogr2ogr -t_srs EPSG:4326"]);
    let old = r#"GEOGCS["NAD27",DATUM["D_North_American_1927",SPHEROID["Clarke",6378206.4,294.98]],PRIMEM["Greenwich",0],UNIT["Degree",0.0174532925199433]]"#;
    run(loose().with("a.prj", old), "a.shp").exits(1).says(&["datum", "D_North_American_1927", "ogr2ogr"]);
    run(loose().with("a.cpg", "UTF-8"), "a.shp").exits(1).says(&["not valid in its encoding"]);
    run(Folder::new().with("a.shp", &shp), "a.shp").exits(0).says(&["no .dbf"]);
    loose().run("run a.shp").exits(1).says(&["--queries"]);
    survives_damage(&shp, "validate in");
}

#[test]
fn geoparquet_and_workbooks_hold_zones() {
    // It is big-endian, and has heights.
    let mut wkb = vec![0, 0, 0, 3, 238, 0, 0, 0, 2];
    for rings in polygons() {
        wkb.extend([0].into_iter().chain(1003u32.to_be_bytes()).chain((rings.len() as u32).to_be_bytes()));
        for ring in rings {
            wkb.extend((ring.len() as u32).to_be_bytes());
            wkb.extend(ring.iter().flat_map(|&[x, y]| [x, y, 30.0]).flat_map(f64::to_be_bytes));
        }
    }
    let shapes = std::sync::Arc::new(arrow_array::BinaryArray::from_iter_values([wkb]));
    let zones = table(&[("name", texts(&[NAME])), ("owner", numbers(&[7.0])), ("where_it_is", shapes)]);
    let file = parquet(&with_geo(zones.clone(), json!({"name": "WGS 84", "id": {"authority": "EPSG", "code": 4326}})));
    assert_is_the_yard(run(Folder::new().with("a", &file), "a"));
    survives_damage(&file, "validate in");
    let projected = parquet(&with_geo(zones, json!({"type": "ProjectedCRS", "name": "UTM 32N"})));
    run(Folder::new().with("a", projected), "a").exits(1).says(&["UTM 32N", "ogr2ogr"]);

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

#[test]
fn a_shapefile_that_was_edited_in_place_is_read_by_its_index() {
    let [mut shp, dbf] = shp_and_dbf();
    let length_at = |at: usize| 8 + 2 * u32::from_be_bytes(shp[at + 4..at + 8].try_into().unwrap()) as usize;
    let (first, second) = (length_at(100), length_at(100 + length_at(100)));
    // An editor appends a shape that has grown, and leaves the old bytes where they were.
    let (old, moved) = (100 + first, shp.len());
    shp.extend_from_within(old..old + second);
    shp[old..moved].fill(0x55);
    let words = (shp.len() as u32 / 2).to_be_bytes();
    shp[24..28].copy_from_slice(&words);
    let mut shx = shp[..100].to_vec();
    shx[24..28].copy_from_slice(&58u32.to_be_bytes());
    shx.extend([100, first - 8, moved, second - 8].iter().flat_map(|bytes| (*bytes as u32 / 2).to_be_bytes()));
    let folder = Folder::new().with("a.shp", shp).with("a.shx", shx).with("a.dbf", dbf).with("a.cpg", "1251");
    assert_is_the_yard(run(folder, "a.shp"));
}

#[test]
fn spherical_edges_follow_great_circles() {
    let ring = [[-30.0, 50.0], [30.0, 50.0], [30.0, 60.0], [-30.0, 60.0], [-30.0, 50.0f64]];
    let mut wkb = vec![1, 3, 0, 0, 0, 1, 0, 0, 0, 5, 0, 0, 0];
    wkb.extend(ring.as_flattened().iter().flat_map(|number| number.to_le_bytes()));
    let zones = table(&[("geometry", std::sync::Arc::new(arrow_array::BinaryArray::from_iter_values([wkb])))]);
    // Halfway, the two long edges reach the latitudes 53.9948 and 63.4349.
    let points = "id,t,lon,lat\nsouth,1,0,53.99\nlow,1,0,54\nhigh,1,0,63.43\nnorth,1,0,63.44\n";
    for (edges, inside) in [("spherical", ["high", "low"]), ("planar", ["low", "south"])] {
        let geo = json!({"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB", "edges": edges}}});
        let schema = zones.schema().as_ref().clone().with_metadata([("geo", geo.to_string())]);
        let file = parquet(&zones.clone().with_schema(schema.into()).unwrap());
        let mut story = Folder::new().with("a", file).with("in", points).run("run in --queries a").exits(0).story();
        story.sort();
        assert_eq!(story, inside.map(|object| format!("1 enter 1 {object}")));
    }
}

#[test]
fn projected_zones_land_within_metres_of_their_place() {
    let utm = r#"PROJCS["ETRS_1989_UTM_Zone_32N",GEOGCS["GCS_ETRS_1989",DATUM["D_ETRS_1989",SPHEROID["GRS_1980",6378137.0,298.257222101]],PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]],PROJECTION["Transverse_Mercator"],PARAMETER["False_Easting",500000.0],PARAMETER["False_Northing",0.0],PARAMETER["Central_Meridian",9.0],PARAMETER["Scale_Factor",0.9996],PARAMETER["Latitude_Of_Origin",0.0],UNIT["Meter",1.0]]"#;
    let web = r#"PROJCS["WGS 84 / Pseudo-Mercator",GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]],PROJECTION["Mercator_1SP"],PARAMETER["central_meridian",0],PARAMETER["scale_factor",1],PARAMETER["false_easting",0],PARAMETER["false_northing",0],UNIT["metre",1]]"#;
    // PROJ gives these pairs.
    let places = [
        (utm, [670900.4, 5341087.6], [11.3, 48.2]),
        (web, [1257910.2, 6140192.4], [11.3, 48.2]),
        ("EPSG:2263", [992558.4, 223453.3], [-73.97, 40.78]),
        ("urn:ogc:def:crs:EPSG::28992", [121819.4, 487013.8], [4.9, 52.37]),
        ("EPSG:2100", [476138.6, 4203342.4], [23.73, 37.98]),
    ];
    for (crs, at, [lon, lat]) in places {
        let gate = json!({"type": "Feature", "crs": {"properties": {"name": crs}}, "properties": {"radius": 5},
            "geometry": {"type": "Point", "coordinates": at}});
        let folder = Folder::new().with("a", gate.to_string()).with("in", format!("id,t,lon,lat\nv,1,{lon},{lat}\n"));
        assert_eq!(folder.run("run in --queries a").exits(0).story(), ["1 enter 1 v"], "{crs}");
    }
}

#[test]
fn every_layer_of_a_geopackage_holds_zones() {
    let folder = Folder::new().with("in", POINTS);
    let database = rusqlite::Connection::open(folder.path("a.gpkg")).unwrap();
    let tables = "CREATE TABLE gpkg_spatial_ref_sys (srs_id, organization, organization_coordsys_id, definition);
        INSERT INTO gpkg_spatial_ref_sys VALUES (4326, 'EPSG', 4326, 'undefined');
        CREATE TABLE gpkg_geometry_columns (table_name, column_name, geometry_type_name, srs_id);";
    database.execute_batch(tables).unwrap();
    for (layer, name, at) in [("yards", "yard", [0.5, 0.5f64]), ("quays", "quay", [6.5, 0.5])] {
        let table = format!(
            "CREATE TABLE {layer} (fid INTEGER PRIMARY KEY, geom, name, radius);
            INSERT INTO gpkg_geometry_columns VALUES ('{layer}', 'geom', 'POINT', 4326);"
        );
        database.execute_batch(&table).unwrap();
        let shape = [&b"GP\0\x01\xe6\x10\0\0\x01\x01\0\0\0"[..], &at[0].to_le_bytes(), &at[1].to_le_bytes()].concat();
        database.execute(&format!("INSERT INTO {layer} VALUES (1, ?, ?, 100)"), (shape, name)).unwrap();
    }
    drop(database);
    let mut story = folder.run("run in --queries a.gpkg").exits(0).story();
    story.sort();
    assert_eq!(story, ["1 enter quay island", "1 enter yard wall"]);
    assert_eq!(folder.run("run in --queries a.gpkg --query-sheet quays").story(), ["1 enter quay island"]);
    survives_damage(&std::fs::read(folder.path("a.gpkg")).unwrap(), "validate in");
}
