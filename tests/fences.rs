//! Files of fences, in the layouts that people bring.

#![cfg(feature = "cli")]

use crate::common::binary::{Folder, Run};
use crate::common::server::Server;
use serde_json::{Value as Json, json};

/// A server gives its queries back, so it shows exactly how a file was read.
struct Uploads {
    server: Server,
    _folder: Folder,
}

impl Uploads {
    fn new(flags: &str) -> Uploads {
        let folder = Folder::new();
        Uploads { server: Server::start(&folder, flags), _folder: folder }
    }

    fn queries(&self) -> Vec<Json> {
        self.server.ok("GET /v1/queries", "")["queries"].as_array().unwrap().clone()
    }

    /// The queries of a file in the order of their ids, and its warnings. The server is left empty.
    #[track_caller]
    fn read_with(&self, parameters: &str, file: impl ToString) -> (Vec<Json>, String) {
        let file = file.to_string();
        let (status, reply) = self.server.ask(&format!("POST /v1/queries{parameters}"), &file);
        assert_eq!(status, 200, "{file}\n{reply}");
        let queries = self.queries();
        for query in &queries {
            self.server.ok(&format!("DELETE /v1/queries/{}", query["id"].as_str().unwrap()), "");
        }
        let warnings: Vec<&str> = reply["warnings"].as_array().unwrap().iter().filter_map(Json::as_str).collect();
        (queries, warnings.join("\n"))
    }

    #[track_caller]
    fn read(&self, file: impl ToString) -> (Vec<Json>, String) {
        self.read_with("", file)
    }

    #[track_caller]
    fn first(&self, file: impl ToString) -> Json {
        self.read(file).0.remove(0)
    }
}

fn validate(flags: &str, file: impl ToString) -> Run {
    Folder::new().with("zones", file.to_string()).run(&format!("validate zones {flags}"))
}

fn point(properties: Json) -> Json {
    json!({"type": "Feature", "properties": properties, "geometry": {"type": "Point", "coordinates": [4, 52]}})
}

fn square(properties: Json) -> Json {
    let geometry = json!({"type": "Polygon", "coordinates": [[[3, 51], [5, 51], [5, 53], [3, 53], [3, 51]]]});
    json!({"type": "Feature", "properties": properties, "geometry": geometry})
}

fn collection(features: &[Json]) -> Json {
    json!({"type": "FeatureCollection", "features": features})
}

fn dock() -> Json {
    json!({"id": "dock", "center": [4.0, 52.0], "radius": 80.0})
}

#[test]
fn a_radius_has_the_unit_of_its_name_or_its_value() {
    let uploads = Uploads::new("");
    let radii = [
        ("radius", "250", 250.0),
        ("Radius [mi]", "2", 3218.688),
        ("radius_km", "1.1", 1100.0),
        ("RADIUSKM", "2", 2000.0),
        ("Radius (ft)", "100", 30.48),
        ("radiusMeters", "75", 75.0),
        ("radiusInYards", "10", 9.144),
        ("Radius (nautical miles)", "2", 3704.0),
        ("geofence_radius_nm", "1", 1852.0),
        ("radius", "1.2 km", 1200.0),
        ("radius_km", "500m", 500.0),
        ("radius", "1 500 Feet", 457.2),
    ];
    for (name, value, metres) in radii {
        let table = format!("name,lat,lon,{name}\na,52,4,{value}\n");
        let list = json!([{"lat": 52, "lon": 4, name: value}]).to_string();
        for file in [table, list, point(json!({name: value})).to_string()] {
            assert_eq!(uploads.first(&file)["radius"], metres, "{file}");
        }
    }
    for file in [
        "lat,lon,radius,radius_unit\n52,4,2,km\n",
        "lat,lon,radius,Units\n52,4,2,kilometres\n",
        "lat,lon,radius,unit,radius_source\n52,4,2000,4B,survey\n",
        r#"[{"lat":52,"lon":4,"radius":{"value":2,"unit":"km"}}]"#,
        r#"{"units":"km","sites":[{"lat":52,"lon":4,"radius":2}]}"#,
    ] {
        assert_eq!(uploads.first(file)["radius"], 2000.0, "{file}");
    }
    assert!(uploads.read("lat,lon,radius,radius_km\n52,4,2,2\n").1.contains("disagrees"));
}

#[test]
fn an_unknown_unit_is_refused_by_name() {
    validate("--radius 5", "lat,lon,Radius (furlongs)\n52,4,2\n").exits(1).says(&["line 2", "\"furlongs\""]);
    validate("", "lat,lon,radius\n52,4,2 px\n").exits(1).says(&["line 2", "column \"radius\"", "\"px\""]);
    validate("", point(json!({"radius_deg": 0.1}))).exits(1).says(&["property \"radius_deg\"", "\"deg\""]);
    validate("", "lat,lon,radius,radius_unit\n52,4,2,li\n").exits(1).says(&["\"li\""]);
}

#[test]
fn on_the_plane_a_unit_needs_one_of_the_coordinates() {
    let uploads = Uploads::new("--space plane");
    assert_eq!(uploads.first("x (km),y (km),radius_m\n1,2,500\n")["radius"], 0.5);
    let (queries, warnings) = uploads.read("x,y,radius_m\n\"1,500\",2.125,30\n");
    assert_eq!(queries, [json!({"id": "1", "center": [1500.0, 2.125], "radius": 30.0})]);
    assert!(warnings.contains("metres") && warnings.contains("1,500"), "{warnings}");
    validate("--space plane", "x,y,radius_km\n1,2,3\n").exits(1).says(&["\"km\"", "plane"]);
}

#[test]
fn thousands_separators_apply_where_the_file_settles_them() {
    let uploads = Uploads::new("");
    let radii = [
        ("lat,lon,radius\n52,4,\"2,500\"\n", 2500.0),
        ("lat,lon,radius\n52,4,2.125\n", 2.125),
        ("lat,lon,radius\n\"52,5\",\"4,5\",\"2,500\"\n", 2.5),
        ("lat;lon;radius\n52,125;4,125;2.500\n", 2500.0),
        ("lat;lon;radius_km\n52,1;4,1;2,500\n", 2500.0),
        ("lat\tlon\tradius\n52.1\t4.1\t2,500\n", 2500.0),
        ("lat;lon;radius\n52;4;2.500\n52;4;80,5\n", 2500.0),
        ("lat;lon;radius\n52;4;2,500\n52;4;1,000,000\n", 2500.0),
        ("lat;lon;radius\n52;4;2'500\n", 2500.0),
        ("lat;lon;radius\n52;4;2\u{202f}500,5\n", 2500.5),
        (r#"[{"lat":52,"lon":4,"radius":"2,500"},{"lat":52,"lon":4,"radius":"80.5"}]"#, 2500.0),
    ];
    for (file, radius) in radii {
        assert_eq!(uploads.first(file)["radius"], radius, "{file}");
    }
    assert!(uploads.read("lat,lon,radius\n52.1,4.1,2.500\n").1.contains("\"2.500\" is read as 2.5"));
    assert_eq!(uploads.read("lat,lon,radius_km\n52.1,4.1,2.125\n").1, "");
}

#[test]
fn a_separator_that_could_be_either_is_refused() {
    let says = ["line 2", "column \"radius\"", "\"2,500\""];
    validate("", "lat;lon;radius\n52;4;2,500\n").exits(1).says(&says);
    validate("", "lat;lon;radius\n52.1;4.1;2,500\n52;4;1,5\n52;4;1.5\n").exits(1).says(&says);
    validate("", "lat,lon,radius,note\n52,4,2,500,\n52,4,80,\n").exits(1).says(&says);
    validate("", point(json!({"radius": "2.500"}))).exits(1).says(&["feature 1", "\"2.500\""]);
    validate("", r#"[{"lat":52.1,"lon":4.1,"radius":"2,500"}]"#).exits(1).says(&["place 1", "\"2,500\""]);
}

#[test]
fn the_radius_flag_serves_points_that_have_none() {
    let uploads = Uploads::new("");
    let table = "lat,lon,radius\n52,4,\n52,4,9\n";
    let features = collection(&[point(json!({})), point(json!({"radius": 9}))]).to_string();
    for file in [table, &features, r#"[{"lat":52,"lon":4},{"lat":52,"lon":4,"radius":9}]"#] {
        let (queries, _) = uploads.read_with("?radius=70", file);
        assert_eq!([&queries[0]["radius"], &queries[1]["radius"]], [70.0, 9.0], "{file}");
    }
    assert_eq!(uploads.server.ask("POST /v1/queries?radius=-1", table).0, 400);
    validate("", table).exits(1).says(&["line 2", "--radius"]);
    validate("--radius 70", "lat,lon,diameter\n52,4,9\n").exits(0).says(&["\"diameter\" is not used"]);
    validate("--radius NaN", table).exits(2);
}

#[test]
fn a_hemisphere_is_a_sign() {
    let uploads = Uploads::new("");
    for file in [
        "lat,N/S,lon,E/W,radius\n33.5,S,70.5,W,9\n",
        "lat,lon,radius\n33.5° S,W70.5,9\n",
        "Latitude (S),Longitude (°W),radius\n33.5,70.5,9\n",
    ] {
        assert_eq!(uploads.first(file)["center"], json!([-70.5, -33.5]), "{file}");
    }
    validate("", "lat,lon,radius\n70W,33S,9\n").exits(1).says(&["column \"lon\"", "33S"]);
}

#[test]
fn options_are_read_from_every_kind_of_file() {
    let uploads = Uploads::new("");
    let filter = json!({"owner": "9007199254740993123"});
    let files = [
        "lat,lon,radius,Dwell,MARGIN,Where\n52,4,80,2m,25,\"{\"\"owner\"\":9007199254740993123}\"\n".into(),
        "lat;lon;radius;Dwell (min);margin_km;where\n52;4;80;2;0,025;{\"owner\":9007199254740993123}\n".into(),
        square(json!({"dwell": 120, "margin": "25 m", "where": {"owner": 9007199254740993123u64}})).to_string(),
        point(json!({"radius": 80, "dwellMs": 120000, "margin": 25, "WHERE": filter.to_string()})).to_string(),
        json!([{"lat": 52, "lon": 4, "radius": 80, "dwell": "1m 60s", "margin": 25, "where": filter}]).to_string(),
        json!([{"area": "CIRCLE (52 4, 80)", "attributes": {"dwell": 120, "margin": 25, "where": filter}}]).to_string(),
    ];
    for file in files {
        let query = uploads.first(&file);
        assert_eq!(json!([query["dwell"], query["margin"], query["where"]]), json!([120.0, 25.0, filter]), "{file}");
    }
}

#[test]
fn a_dwell_from_a_column_or_a_property_is_dated_when_it_is_due() {
    let table = "name,lat,lon,radius,dwell\nz,52,4,2000,5m\n".to_owned();
    for zones in [table, square(json!({"name": "z", "dwell": 300})).to_string()] {
        let folder = Folder::new().with("van.csv", "id,t,lon,lat\nvan,0,4,52\nvan,600,4,52\n").with("zones", zones);
        assert_eq!(folder.run("run van.csv --queries zones").story(), ["0 enter z van", "300 dwell z van"]);
    }
}

#[test]
fn a_schedule_is_read_with_its_time_zone_and_a_zone_alone_is_no_option() {
    let uploads = Uploads::new("");
    let windows = json!([{"days": ["sat"], "from": "22:00", "until": "05:00"}]);
    let cell = windows.to_string().replace('"', "\"\"");
    let table = format!("lat,lon,radius,Schedule,Timezone\n52,4,80,\"{cell}\",Asia/Tokyo\n");
    for file in [table, square(json!({"schedule": windows, "timezone": "Asia/Tokyo"})).to_string()] {
        let query = uploads.first(&file);
        assert_eq!((&query["schedule"], &query["timezone"]), (&windows, &json!("Asia/Tokyo")), "{file}");
    }
    assert_eq!(uploads.first(square(json!({"timezone": "Central"}))).get("timezone"), None);
}

#[test]
fn a_value_that_cannot_be_its_option_gets_a_warning() {
    let uploads = Uploads::new("");
    let values = [
        ("dwell", json!("long")),
        ("dwell", json!(0)),
        ("dwell_weeks", json!(2)),
        ("schedule", json!("weekdays")),
        ("margin", json!("12%")),
        ("margin", json!(-3)),
        ("where", json!("behind the church")),
        ("where", json!({"speed": {"above": 3}})),
    ];
    for (name, value) in values {
        let (queries, warnings) = uploads.read(point(json!({"name": "dock", "radius": 80, name: value})));
        assert_eq!(queries, [dock()]);
        assert!(warnings.contains(&format!("property \"{name}\"")), "{warnings}");
    }
}

#[test]
fn the_parts_of_a_union_must_agree() {
    let parts = |dwell: Json| {
        collection(&[square(json!({"id": "a", "dwell": 60})), square(json!({"id": "a", "dwell": dwell}))])
    };
    assert_eq!(validate("", parts(json!("1m"))).exits(0).stderr, "");
    validate("", parts(Json::Null)).exits(0).says(&["feature 2", "no \"dwell\"", "feature 1"]);
    validate("", parts(json!(90))).exits(1).says(&["feature 2", "\"dwell\" 90", "60", "feature 1"]);
}

#[test]
fn unnamed_fences_never_replace_those_of_another_file() {
    let unnamed = square(json!({})).to_string();
    let folder =
        Folder::new().with("in.csv", "id,t,lon,lat\nv,1,4,52\n").with("a.json", &unnamed).with("b.json", &unnamed);
    let mut story = folder.run("run in.csv --queries a.json --queries b.json --queries b.json").story();
    story.sort();
    assert_eq!(story, ["1 enter 1 v", "1 enter b-2:1 v", "1 enter b:1 v"]);

    let uploads = Uploads::new("");
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| uploads.server.ok("POST /v1/queries", &unnamed));
        }
    });
    let ids: Vec<Json> = uploads.queries().iter().map(|query| query["id"].clone()).collect();
    assert_eq!(ids, ["1", "upload-2:1", "upload:1"]);
}

#[test]
fn ids_that_meet_get_a_warning() {
    let folder = Folder::new().with("a.csv", "name,lat,lon,radius\ndock,52,4,80\n").with("b.json", dock().to_string());
    folder.run("validate a.csv b.json").exits(0).says(&["b.json", "\"dock\" replaces", "a.csv"]);
    validate("", "name,lat,lon,radius\ndock,52,4,80\ndock,53,4,80\n").exits(0).says(&["line 3", "\"dock\"", "line 2"]);
    validate("", collection(&[square(json!({"id": 2})), square(json!({}))])).exits(0).says(&["\"2\"", "one query"]);
}

#[test]
fn a_likely_name_is_pointed_out() {
    let table = "Kind,Branch,lat,lon,radius\nshop,Quay,52,4,80\nshop,Mill,53,4,80\n";
    validate("", table).exits(0).says(&["--query-id \"Branch\""]);
    assert_eq!(validate("--query-id branch", table).exits(0).stderr, "");
    validate("", square(json!({"class": "x", "NAME_EN": "Quay"}))).exits(0).says(&["--query-id \"NAME_EN\""]);
    assert_eq!(validate("", square(json!({"fill": "#ff0000", "dwell": "5m"}))).exits(0).stderr, "");
}

#[test]
fn places_come_as_json_in_many_layouts() {
    let uploads = Uploads::new("");
    let place = json!({"name": "dock", "type": "port", "latitude": 52, "longitude": 4, "radius": 80});
    let files = [
        place.clone(),
        json!([place]),
        json!({"version": 1, "key": "zone", "data": {"items": [place]}}),
        json!({"map": {"lat": 0, "lon": 0}, "vans": [{"lat": 1, "lon": 1}], "sites": [place]}),
        json!({"dock": {"lat": 52, "lon": 4, "radius": 80}}),
        json!([{"id": "dock", "center": {"lat": 52, "lng": 4}, "radius": 80}]),
        json!([{"id": "dock", "wkt": "POINT (4 52)", "radius": 80}]),
        json!({"_type": "waypoints", "waypoints": [{"_type": "waypoint", "desc": "dock", "lat": 52, "lon": 4, "rad": 80}]}),
    ];
    for file in files {
        assert_eq!(uploads.read(&file).0, [dock()], "{file}");
        assert_eq!(uploads.read(format!("{file:#}")).0, [dock()], "{file:#}");
    }
    let other = json!({"name": "mill", "lat": 53, "lon": 4, "radius": 80});
    for file in [format!("{place}\n{other}\n"), format!("{{\"sites\":[\n{place},\n{other}\n]}}")] {
        assert_eq!(uploads.read(file).0.len(), 2);
    }
    let (zones, _) = uploads.read_with(
        "?radius=5",
        json!([
            {"entity_id": "sun.sun", "attributes": {}},
            {"entity_id": "person.kim", "attributes": {"latitude": 1, "longitude": 1}},
            {"entity_id": "zone.home", "attributes": {"latitude": 52, "longitude": 4, "radius": 80}},
        ]),
    );
    assert_eq!(zones, [json!({"id": "zone.home", "center": [4.0, 52.0], "radius": 80.0})]);
}

#[test]
fn json_that_only_resembles_places_is_refused() {
    let place = json!({"lat": 52, "lon": 4, "radius": 80});
    validate("", json!({"kept": [place], "deleted": [place]})).exits(1).says(&["several", "deleted", "kept"]);
    validate("--radius 5", json!({"name": "yard", "corners": [{"lat": 1, "lon": 1}, {"lat": 2, "lon": 1}]})).exits(1);
    validate("--radius 5", json!({"id": "a", "center": [4, 52], "raduis": 80})).exits(1).says(&["raduis"]);
}

#[test]
fn traccar_has_the_latitude_first_and_wkt_the_longitude() {
    let uploads = Uploads::new("");
    let (queries, warnings) = uploads.read(json!([
        {"id": "dock", "attributes": {}, "area": "CIRCLE (52 4, 80)"},
        {"id": "field", "attributes": {}, "area": "POLYGON((51 3, 51 5, 53 5))"},
        {"id": "road", "attributes": {}, "area": "LINESTRING (51 3, 51 5)"},
    ]));
    let corners = json!([[[3.0, 51.0], [5.0, 51.0], [5.0, 53.0]]]);
    assert_eq!((&queries[0], &queries[1]["geometry"]["coordinates"]), (&dock(), &corners));
    assert!(warnings.contains("skipped 1 of 3"), "{warnings}");
    assert_eq!(uploads.first("name,area\ndock,\"CIRCLE (52 4, 80)\"\n"), dock());
    assert_eq!(uploads.first("name,area,lat,lon,radius\ndock,north,52,4,80\n"), dock());
    assert_eq!(uploads.first(json!([{"wkt": "POLYGON ((3 51, 5 51, 5 53))"}]))["geometry"]["coordinates"], corners);
    validate("", json!([{"area": "POLYGON ((3 51, 5 51, 5 53))"}])).exits(0).says(&["latitude first"]);
    validate("", "name;area\na;POLYGON ((3 51, 5 51, 5 53))\n").exits(1).says(&["column \"area\"", "Traccar"]);
}

#[test]
fn errors_name_the_line_and_the_column() {
    validate("", "Lat;Lng;radius;wkt\nfifty;4;80\n52;;80\n152;4;80\n52;4;-1\n52;4;80;POLYGON ((1 2, 3\n")
        .exits(1)
        .says(&["line 2", "column \"Lat\"", "fifty"])
        .says(&["line 3", "column \"Lng\" is empty"])
        .says(&["line 4", "column \"Lat\"", "152"])
        .says(&["line 5", "column \"radius\"", "-1"])
        .says(&["line 6", "column \"wkt\""]);

    let good = square(json!({}));
    let file = |third: &str| format!("\n{{\"type\": \"FeatureCollection\",\n\"features\": [\n{good},\n{third}\n]}}\n");
    validate("", file("{\"type\" \"Feature\"}")).exits(1).says(&["zones:5:", "invalid JSON"]);
    validate("", file("{\"type\": \"Blob\"}")).exits(1).says(&["feature 2, line 5", "Blob"]);
    validate("", "{\"sites\": [\n{\"lat\":1,\"lon\":1,\"radius\":1},\n{\"lat\":1,\"lon\":1,\"radius\":\"far\"}]}")
        .exits(1)
        .says(&["place 2, line 3", "property \"radius\""]);
}

#[test]
fn binary_data_is_never_shown() {
    let files: [&[u8]; 3] =
        [b"\0\0\x27\x0a\0\0\0SECRET\x81\xff", b"\x91\x91\xa6SECRET\x01\x02", b"lat,lon,radius\n52,4,\x01\x02SECRET\n"];
    for file in files {
        let run = Folder::new().with("zones", file).run("validate zones").exits(1);
        assert!(!run.stderr.contains("SECRET"), "{}", run.stderr);
    }
}

#[test]
fn an_id_that_nobody_has_chosen_gives_way() {
    let ids = |file: String| {
        let folder = Folder::new().with("zones", &file).with("in.csv", "id,t,lon,lat\nv,1,4,52\n");
        let events = folder.run("run in.csv --queries zones").exits(0).lines();
        let mut ids: Vec<&str> = events.iter().map(|event| event["query"].as_str().unwrap()).collect();
        ids.sort_unstable();
        ids.join(" ")
    };
    let pair = |one: Json, other: Json| collection(&[square(one), square(other)]).to_string();
    let named = |[one, other]: [Json; 2]| pair(json!({"Id": one, "Name": "a"}), json!({"Id": other, "Name": "b"}));
    let placemarks = |name: &str| {
        let data = "<SimpleData name=\"radius\">9</SimpleData><Point><coordinates>4,52</coordinates></Point>";
        format!("<kml>{}</kml>", format!("<Placemark><name>{name}</name>{data}</Placemark>").repeat(2))
    };
    let files = [
        (named([json!(0), json!(0)]), "a b"),
        (named([json!("0"), json!("1")]), "a b"),
        (named([json!("N/A"), json!("N/A")]), "a b"),
        (named([json!("shop"), json!("shop")]), "a b"),
        (named([json!(17), json!(4)]), "17 4"),
        (pair(json!({"Id": 0}), json!({"Id": 0})), "1 2"),
        (pair(json!({"id": "campus"}), json!({"id": "campus"})), "campus"),
        (placemarks("Untitled Placemark"), "1 2"),
        (placemarks("Многоугольник без названия"), "1 2"),
        (placemarks("Depot"), "Depot"),
    ];
    for (file, wanted) in files {
        assert_eq!(ids(file.clone()), wanted, "{file}");
    }
}

#[test]
fn the_row_numbers_of_one_export_replace_none_of_another() {
    let export = collection(&[square(json!({"id": 0})), square(json!({"id": 1}))]).to_string();
    let folder =
        Folder::new().with("in.csv", "id,t,lon,lat\nv,1,4,52\n").with("a.json", &export).with("b.json", &export);
    let mut story = folder.run("run in.csv --queries a.json --queries b.json").story();
    story.sort();
    assert_eq!(story, ["1 enter 0 v", "1 enter 1 v", "1 enter b:1 v", "1 enter b:2 v"]);
}

#[test]
fn two_undated_queries_of_one_id_are_an_error() {
    let dated = json!({"id": "dock", "t": 5, "center": [4, 52], "radius": 9});
    validate("", format!("{0}\n{0}\n", dock())).exits(1).says(&["two queries", "\"dock\""]);
    validate("", format!("{}\n{dated}\n", dock())).exits(0);
    validate("", format!("{0}\n{1}\n{0}\n", dock(), json!({"op": "cancel", "id": "dock"}))).exits(0);
}

#[test]
fn an_outline_counts_and_the_centre_beside_it_does_not() {
    let uploads = Uploads::new("");
    let (wkt, outline) = ("POLYGON ((3 51, 5 51, 5 53, 3 53, 3 51))", square(json!({}))["geometry"].take());
    let files = [
        format!("lat,lon,radius,footprint\n52,4,80,\"{wkt}\"\n"),
        format!("geometry;bbox;limits\nPOINT (4 52);POLYGON ((0 0, 9 0, 9 60));{wkt}\n"),
        json!([{"center": {"lat": 52, "lng": 4}, "boundary": outline}]).to_string(),
        point(json!({"radius": 80, "outline": wkt})).to_string(),
        json!({"type": "GeometryCollection", "geometries": [outline, point(json!({}))["geometry"]]}).to_string(),
    ];
    for file in files {
        assert_eq!(uploads.read_with("?radius=70", &file).0, uploads.read(&outline).0, "{file}");
    }
    let corners = json!([{"name": "a", "lat": 52, "lon": 4, "corners": [[3.5, 51.5], [5.5, 51.5], [5.5, 53.5]]}]);
    validate("--radius 70", corners).exits(1).says(&["\"corners\"", "outline"]);
}

#[test]
fn a_table_of_places_may_have_units_totals_and_its_position_in_one_cell() {
    let uploads = Uploads::new("");
    for file in [
        "name,lat,lon,radius\n,deg,deg,km\ndock,52,4,0.08\n",
        "name,lat,lon,radius\ndock,52,4,80\nTotal,,,80\nSource: survey,,,\n",
        "name,lat,lon,radius\ndock,52,4,80\nSum,52,4,80\n",
        "name,location,radius\ndock,\"52.0, 4.0\",80\n",
        "name,latE7,lonE7,radius\ndock,520000000,40000000,80\n",
        "name  lat  lon  radius\ndock  52  4  80\n",
    ] {
        assert_eq!(uploads.read(file).0, [dock()], "{file}");
    }
    assert_eq!(uploads.read("name,lat,lon,radius\ndock,52,4,80\nTotal,53,5,80\n").0.len(), 2);
    validate("", "name,lat,lon,radius\ndock,52,4,80\nquay,,,80\n").exits(1).says(&["line 3", "no position"]);
}

#[test]
fn a_format_that_is_not_read_is_named_with_the_command_that_converts_it() {
    let files = [
        (json!({"type": "Topology", "objects": {}}), ["TopoJSON", "ogr2ogr"]),
        (json!({"features": [{"attributes": {}, "geometry": {"rings": []}}]}), ["ArcGIS", "ogr2ogr"]),
        (json!({"elements": [{"type": "node", "lat": 52, "lon": 4}]}), ["Overpass", "osmtogeojson"]),
    ];
    for (file, words) in files {
        assert_eq!(validate("--radius 5", file).exits(1).says(&words).stderr.lines().count(), 1);
    }
}
