//! Draws the queries, filters and attributes of a scenario.

use super::event::Point;
use super::recipe::{FORMS, Feature, Recipe};
use super::shapes::{EdgedShape, along, distance, wrapped};
use super::terrain::Terrain;
use super::windows::DAYS;
use fastrand::Rng;
use rangewatch::Space;
use serde::Deserialize;
use serde_json::{Value as Json, json};
use std::f64::consts::TAU;

const OWNERS: u32 = 20;
/// In a larger crowd, only a few objects are focal, or brute force would take too long.
const MOST_FOCALS: usize = 60;

pub struct Draw<'a> {
    pub recipe: &'a Recipe,
    pub terrain: &'a mut Terrain,
    pub rng: &'a mut Rng,
    pub objects: &'a [Json],
    /// The scenario's time, and about how long it takes all objects to report, in seconds.
    pub now: f64,
    pub round: f64,
}

impl Draw<'_> {
    fn sometimes(&mut self, feature: Feature, share: f64) -> bool {
        self.recipe.has(feature) && self.rng.f64() < share
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    /// A query without its `op` and `id`.
    pub fn query(&mut self) -> Json {
        let forms: Vec<Feature> = FORMS.iter().copied().filter(|&form| self.recipe.has(form)).collect();
        let form = self.pick(&forms);
        let mut query = match form {
            Feature::Rect if self.sometimes(Feature::Derived, 0.3) => json!({"everywhere": true}),
            Feature::Rect => json!({"rect": self.rect()}),
            Feature::Polygon if self.rng.u8(..4) == 0 => {
                let parts: Vec<_> = (0..self.pick(&[1, 2, 3, 12])).map(|_| self.rings()).collect();
                json!({"geometry": {"type": "MultiPolygon", "coordinates": parts}})
            }
            Feature::Polygon => json!({"geometry": {"type": "Polygon", "coordinates": self.rings()}}),
            Feature::Circle | Feature::Nearest => json!({"center": self.terrain.site(self.rng)}),
            Feature::Follow | Feature::FollowNearest => json!({"follow": self.pick(self.objects)}),
            _ => json!({"each": self.focals()}),
        };
        if form == Feature::Polygon && self.sometimes(Feature::Corridor, 0.7) {
            if self.rng.u8(..3) > 0 {
                let lines: Vec<_> = (0..self.pick(&[1, 1, 3])).map(|_| self.route()).collect();
                query["geometry"] = match &lines[..] {
                    [line] => json!({"type": "LineString", "coordinates": line}),
                    _ => json!({"type": "MultiLineString", "coordinates": lines}),
                };
            }
            let units = self.pick(&[0.25, 1.0, 1.0, 2.0, 5.0]);
            query["radius"] = json!(self.terrain.length(units));
        }
        let ranks = matches!(form, Feature::Nearest | Feature::FollowNearest | Feature::EachNearest);
        if ranks {
            query["k"] = json!(self.pick(&[1, 1, 2, 3, 3, 5, 9, 40]));
        }
        if !matches!(form, Feature::Rect | Feature::Polygon) && (!ranks || self.rng.u8(..3) == 0) {
            query["radius"] = json!(self.radius(&query));
        }
        self.finish(query)
    }

    /// The query a little moved or resized, with other options, just as it was, or something else entirely.
    pub fn replacement(&mut self, old: &Json) -> Json {
        let mut query = old.clone();
        match self.rng.u8(..10) {
            0 => return query,
            1..4 => return self.query(),
            4..6 => {
                query
                    .as_object_mut()
                    .unwrap()
                    .retain(|key, _| !["where", "margin", "dwell", "timed", "cross"].contains(&key.as_str()));
                return self.finish(query);
            }
            _ => {}
        }
        if let Ok(center) = Point::deserialize(&old["center"]) {
            query["center"] = json!(self.terrain.near(center, 1, self.rng));
        } else if let Ok([west, south, east, north]) = <[f64; 4]>::deserialize(&old["rect"]) {
            let by = self.pick(&[-1.0, 1.0]);
            let [low, high] = [[west, south], [east, north]].map(|corner| self.terrain.offset(corner, [0.0, by]));
            query["rect"] = json!([west, low[1], east, high[1]]);
        } else if old.get("follow").is_some() && self.rng.bool() {
            query["follow"] = self.pick(self.objects);
        }
        if old.get("radius").is_some() && self.rng.bool() {
            query["radius"] = json!(self.radius(&query));
        }
        if let Some(k) = old["k"].as_u64() {
            query["k"] = json!(self.rng.u64(k.max(2) - 1..=k + 1));
        }
        query
    }

    /// Adds the options, and tells the terrain where the boundary runs.
    fn finish(&mut self, mut query: Json) -> Json {
        if self.sometimes(Feature::Owners, 0.9) {
            query["where"] = self.pinned();
        } else if self.sometimes(Feature::Where, 0.6) {
            query["where"] = self.filter();
        }
        if self.sometimes(Feature::Derived, 0.5) {
            self.add_derived(&mut query["where"]);
        }
        let margin = self.pick(&[0.0, 0.25, 1.0, 1.0, 2.0, 5.0]);
        if query.get("k").is_none() && self.sometimes(Feature::Margin, 0.7) {
            query["margin"] = json!(self.terrain.length(margin));
        }
        if query.get("k").is_none() && self.sometimes(Feature::Dwell, 0.7) {
            query["dwell"] = json!(self.pick(&[0.125, 1.0, self.round, 2.0 * self.round]));
        }
        if query.get("k").is_none() && self.sometimes(Feature::Timed, 0.5) {
            query["timed"] = true.into();
        }
        let is_fence = ["k", "follow", "each"].iter().all(|key| query.get(key).is_none());
        if is_fence && query.get("everywhere").is_none() && self.sometimes(Feature::Cross, 0.8) {
            query["cross"] = true.into();
        }
        if self.sometimes(Feature::Window, 0.6) {
            let from = self.now + self.round * self.pick(&[-4.0, 0.0, 0.5, 1.0, 3.0]);
            let until = from + self.round * self.pick(&[0.125, 1.0, 3.0, 8.0]);
            query.as_object_mut().unwrap().retain(|key, _| key != "from" && key != "until");
            for &(key, t) in &[("from", from), ("until", until)][self.pick(&[0..1, 1..2, 0..2])] {
                query[key] = json!(t);
            }
        }
        if self.sometimes(Feature::Schedule, 0.4) {
            let (zone, offset) = self.pick(&[("+00:00", 0.0), ("+05:30", 19_800.0), ("-08:00", -28_800.0)]);
            query["timezone"] = zone.into();
            query["schedule"] = (0..self.rng.u8(1..5)).map(|_| self.window(offset)).collect();
        }
        let edges: Vec<_> = EdgedShape::of(self.terrain.space, &query).iter().flat_map(EdgedShape::edges).collect();
        for _ in 0..edges.len().min(6) {
            let [a, b] = self.pick(&edges);
            let on_edge = along(a, b, self.pick(&[0.0, 0.5, 0.25]));
            let outwards = self.pick(&[[0.0, 0.0], [0.0, 0.0], [0.0, margin], [-margin, 0.0]]);
            self.terrain.mark(self.terrain.offset(on_edge, outwards), self.rng);
        }
        query
    }

    /// No speed on the lattice is just such a bound.
    fn add_derived(&mut self, filter: &mut Json) {
        let age = self.round * self.pick(&[0.0, 0.125, 0.5, 1.0, 2.0]);
        let speed = self.terrain.length(self.rng.f64() * 3.0) / self.round;
        match self.rng.u8(..6) {
            0 | 1 => filter["@age"] = json!({"gte": age}),
            2 => filter["@age"] = json!({"lt": age}),
            3 => filter["@age"] = json!({"gte": age, "lt": age + self.round}),
            _ => filter["@speed"] = json!({self.pick(&["lt", "gt"]): speed}),
        }
    }

    /// A window of a schedule that opens soon, in a zone that is `offset` seconds ahead.
    fn window(&mut self, offset: f64) -> Json {
        let from = (self.now + offset + self.round * f64::from(self.rng.i8(-2..12))).floor() as i64;
        let until = from + (self.round * self.pick(&[0.5, 1.0, 2.0, 6.0])).ceil() as i64;
        let [from_text, until_text] = [from, until]
            .map(|t| t.rem_euclid(86_400))
            .map(|second| format!("{:02}:{:02}:{:02}", second / 3600, second / 60 % 60, second % 60));
        let mut window = json!({"from": from_text, "until": until_text});
        if self.rng.bool() {
            window["days"] = json!([DAYS[(from.div_euclid(86_400) + self.pick(&[0, 0, 0, 1])).rem_euclid(7) as usize]]);
        }
        window
    }

    /// Draws a length in units: mostly a good part of the lattice, sometimes nothing or far more than all of it.
    fn extent(&mut self) -> f64 {
        self.pick(&[0.0, 1.0 / 128.0, 1.0, 2.0, 3.0, 5.0, 5.0, 5.0, 10.0, 10.0, 13.0, 25.0, 1e7])
    }

    fn radius(&mut self, query: &Json) -> f64 {
        let (space, units) = (self.terrain.space, self.extent());
        let Ok(center) = Point::deserialize(&query["center"]) else { return self.terrain.length(units) };
        let direction = self.pick(&[[3.0, 4.0], [-4.0, 3.0], [0.0, -5.0], [5.0, 0.0]]);
        let on_rim = self.terrain.offset(center, direction.map(|part| part * units / 5.0));
        self.terrain.mark(on_rim, self.rng);
        let exact = distance(space, wrapped(space, center), wrapped(space, on_rim));
        if self.rng.bool() { exact } else { self.terrain.length(units) }
    }

    fn rect(&mut self) -> [f64; 4] {
        let (site, half) = (self.terrain.site(self.rng), [self.extent(), self.extent()]);
        let (low, high) = (self.terrain.offset(site, half.map(|half| -half)), self.terrain.offset(site, half));
        let (space, may_wrap) = (self.terrain.space, high[0] - low[0] < 360.0 && self.rng.bool());
        let [low, high] = [low, high].map(|corner| if may_wrap { wrapped(space, corner) } else { corner });
        let whole = space == Space::Geo && high[0] - low[0] >= 360.0;
        if whole { [-180.0, low[1], 180.0, high[1]] } else { [low[0], low[1], high[0], high[1]] }
    }

    /// A star, a tangle that crosses itself, or a box; with holes that may stick out.
    fn rings(&mut self) -> Vec<Vec<Point>> {
        let (site, mut size) = (self.terrain.site(self.rng), self.extent().max(1.0 / 128.0));
        let mut rings = Vec::new();
        for _ in 0..self.pick(&[1, 1, 2, 3]) {
            let count = self.pick(&[3, 4, 5, 8, 40]);
            let mut corners: Vec<Point> = (0..count)
                .map(|corner| {
                    let (sin, cos) = (TAU * f64::from(corner) / f64::from(count)).sin_cos();
                    let reach = size * (0.6 + self.rng.f64());
                    [cos * reach, sin * reach].map(|units| if size < 1.0 { units } else { units.round() })
                })
                .collect();
            match self.rng.u8(..6) {
                0 => self.rng.shuffle(&mut corners),
                1 => corners = vec![[-size, -size], [size, -size], [size, size], [-size, size]],
                2 | 3 => corners.reverse(),
                _ => {}
            }
            corners.push(corners[0]);
            rings.push(corners.into_iter().map(|corner| self.terrain.offset(site, corner)).collect());
            size /= 2.0;
        }
        rings
    }

    /// A walk over the lattice that may stand still, turn back and cross itself.
    fn route(&mut self) -> Vec<Point> {
        let (site, stride) = (self.terrain.site(self.rng), self.pick(&[1, 1, 3, 12]));
        let mut at = [0.0; 2];
        let mut route = Vec::new();
        for _ in 0..self.pick(&[2, 3, 12, 30]) {
            route.push(self.terrain.offset(site, at));
            at = at.map(|units| units + f64::from(self.rng.i32(-stride..=stride)));
        }
        route
    }

    fn focals(&mut self) -> Json {
        if self.recipe.has(Feature::Owners) {
            self.pinned()
        } else if self.recipe.has(Feature::Where) && self.recipe.objects > MOST_FOCALS {
            json!({"kind": "bus", "speed": {"gte": 3}})
        } else if self.sometimes(Feature::Derived, 0.3) {
            let mut filter = json!({});
            self.add_derived(&mut filter);
            filter
        } else if self.sometimes(Feature::Where, 0.7) {
            self.filter()
        } else {
            json!({})
        }
    }

    fn owner(&mut self) -> Json {
        let number = self.rng.u32(..OWNERS);
        if number.is_multiple_of(2) { json!(number) } else { json!(format!("the owner numbered {number}")) }
    }

    fn pinned(&mut self) -> Json {
        match self.rng.u8(..8) {
            0 => json!({"owner": {"in": [self.owner(), self.owner(), self.owner()]}}),
            1 | 2 => json!({"owner": self.owner(), "kind": self.value("kind")}),
            3 => json!({"owner": self.owner(), "speed": {"lt": 3}}),
            _ => json!({"owner": self.owner()}),
        }
    }

    /// Includes values that look alike but differ in type, and that differ in spelling but are equal.
    fn value(&mut self, name: &str) -> Json {
        match name {
            "kind" => self.pick(&[json!("bus"), json!("bus"), json!("taxi"), json!("Bus"), json!("")]),
            "speed" => self.pick(&[json!(0), json!(-0.0), json!(1), json!(2.5), json!(3), json!(3.0), json!("3")]),
            _ => self.pick(&[json!(true), json!(true), json!(false), json!(1), json!("true")]),
        }
    }

    fn filter(&mut self) -> Json {
        let mut filter = json!({});
        for _ in 0..self.pick(&[1, 1, 1, 2]) {
            let (name, bound) = (self.pick(&["kind", "speed", "free"]), self.pick(&[0.0, 1.0, 2.5, 3.0]));
            let numeric = self.pick(&["speed", "speed", "speed", "free"]);
            match self.rng.u8(..8) {
                0 | 1 => filter[name] = self.value(name),
                2 => filter[name] = json!({"ne": self.value(name)}),
                3 => filter[name] = json!({"in": (0..self.rng.u8(..4)).map(|_| self.value(name)).collect::<Json>()}),
                4 => filter["speed"] = json!({"gt": 0, "lte": 3, "ne": bound}),
                _ => filter[numeric] = json!({self.pick(&["lt", "lte", "gt", "gte"]): bound}),
            }
        }
        filter
    }

    /// The attributes of a report: most of them for a new object, and a few changes otherwise.
    pub fn attrs(&mut self, is_new: bool) -> Option<Json> {
        let owned = self.recipe.has(Feature::Owners);
        let names = ["kind", "speed", "free"].into_iter().filter(|_| owned || self.recipe.has(Feature::Where));
        let mut attrs = serde_json::Map::new();
        for name in names.chain(owned.then_some("owner")).collect::<Vec<_>>() {
            if self.rng.f64() < if is_new { 0.9 } else { 0.12 } {
                let value = if name == "owner" { self.owner() } else { self.value(name) };
                attrs.insert(name.into(), if self.rng.u8(..8) == 0 { Json::Null } else { value });
            }
        }
        (!attrs.is_empty()).then_some(attrs.into())
    }

    /// A query that must be refused.
    pub fn nonsense(&mut self) -> Json {
        let center = self.terrain.site(self.rng);
        self.pick(&[
            json!({"center": center, "radius": -1}),
            json!({"center": center, "k": 0}),
            json!({"center": center}),
            json!({"center": center, "radius": 1, "rect": [0, 0, 1, 1]}),
            json!({"center": center, "k": 2, "dwell": 5}),
            json!({"each": {}, "k": 2, "margin": 5}),
            json!({"each": {}, "radius": 1, "dwell": 0}),
            json!({"rect": [0, 0, 1, 1], "margin": -1}),
            json!({"rect": [0, 0, 1, 1], "k": 1}),
            json!({"each": {}, "radius": 1, "cross": true}),
            json!({"geometry": {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}}),
            json!({"center": center, "radius": 1, "dwel": 5}),
        ])
    }
}
