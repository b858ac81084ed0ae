//! Which fields hold the position, in what unit, and with which signs.

use super::findings::Finding;
use super::survey::{Refusal, Roles, Survey};
use crate::formats::fields::{Hemisphere, TypedCell, axes_in, has_word, normalize, parse_coordinate, split_pair};
use crate::formats::options::{CoordinateUnit, FieldRole};
use crate::formats::rows::Row;
use crate::geometry::Space;
use crate::gis::{Converter, Crs};
use crate::text::{excerpt, listed};
use std::sync::Arc;

const AXES: [FieldRole; 2] = [FieldRole::X, FieldRole::Y];
const SIGNS: [FieldRole; 2] = [FieldRole::EastWest, FieldRole::NorthSouth];
const PAIRS: [FieldRole; 3] = [FieldRole::Point, FieldRole::LatLon, FieldRole::LonLat];
/// A field with one of these in its name holds a direction of travel or of the weather.
const COMPASS_WORDS: [&str; 7] = ["head", "course", "bearing", "compass", "wind", "bound", "travel"];

/// How the fields of the position give its coordinates.
#[derive(Clone, Default)]
pub(super) struct PlaceStyle {
    unit: CoordinateUnit,
    /// For the longitude and the latitude, the hemisphere that the field's name gives all its values.
    named_hemispheres: [Option<Hemisphere>; 2],
    converter: Option<Arc<Converter>>,
}

impl CoordinateUnit {
    pub(in crate::formats) fn in_name(name: &str) -> Option<CoordinateUnit> {
        let bare: String = name.to_lowercase().chars().filter(char::is_ascii_alphanumeric).collect();
        let units = [
            ("e7", Self::E7),
            ("e6", Self::E6),
            ("e5", Self::E5),
            ("micro", Self::E6),
            ("semicircle", Self::Semicircles),
            ("ddmm", Self::Minutes),
        ];
        units.into_iter().find(|(word, _)| bare.contains(word)).map(|(_, unit)| unit)
    }

    #[inline]
    pub(in crate::formats) fn to_degrees(self, number: f64) -> f64 {
        // Google has written some negative numbers of 32 bits as if they had no sign.
        let signed = if number >= 2f64.powi(31) { number - 2f64.powi(32) } else { number };
        match self {
            CoordinateUnit::Degrees => number,
            CoordinateUnit::Minutes => (number / 100.0).trunc() + number % 100.0 / 60.0,
            CoordinateUnit::E5 => number / 1e5,
            CoordinateUnit::E6 => number / 1e6,
            CoordinateUnit::E7 => signed / 1e7,
            CoordinateUnit::Semicircles => signed * 180.0 / 2f64.powi(31),
        }
    }
}

#[inline]
fn coordinate(name: &str, cell: &TypedCell) -> Result<f64, String> {
    cell.number().map_or_else(|| parse_coordinate(name, &cell.text()), Ok)
}

impl PlaceStyle {
    /// Whether the numbers in two fields are the coordinates as they stand.
    pub fn is_plain(&self, roles: &Roles) -> bool {
        self.unit == CoordinateUnit::Degrees
            && self.named_hemispheres == [None; 2]
            && !SIGNS.into_iter().chain(PAIRS).any(|role| roles.has(role))
    }

    pub fn read(&self, roles: &Roles, row: Row, space: Space) -> Result<[f64; 2], String> {
        let names = space.axes();
        let mut at = if let [Some(x), Some(y)] = AXES.map(|role| roles.cell(role, row)) {
            let has_thousands = |text: &&str| text.rsplit_once(',').is_some_and(|(_, last)| last.len() == 3);
            if space == Space::Plane
                && row.table.delimiter == Some(b',')
                && let Some(text) = [x, y].into_iter().filter_map(TypedCell::as_str).find(has_thousands)
            {
                return Err(format!("the comma in {text:?} could mark decimals or thousands"));
            }
            [coordinate(names[0], x)?, coordinate(names[1], y)?]
        } else if let Some(cell) = roles.cell(FieldRole::Point, row) {
            let no_point = || format!("{} is not a point in WKT, WKB or GeoJSON", excerpt(&cell.text()));
            let geometry = cell.shape().ok_or_else(no_point)??.geometry;
            let ([at], 1) = (&geometry.points[..], geometry.vertices()) else {
                return Err("the geometry is not one point; files of lines and areas go to --queries".into());
            };
            return self.converter.as_ref().map_or(Ok(*at), |converter| converter.point(*at));
        } else {
            let is_lat_first = roles.has(FieldRole::LatLon);
            let text =
                roles.cell(PAIRS[if is_lat_first { 1 } else { 2 }], row).map(TypedCell::text).unwrap_or_default();
            let pair = split_pair(&text).ok_or_else(|| format!("{} is not two coordinates", excerpt(&text)))?;
            let [x, y] = if is_lat_first { [pair[1], pair[0]] } else { pair };
            [parse_coordinate(names[0], x)?, parse_coordinate(names[1], y)?]
        };
        for axis in 0..2 {
            at[axis] = self.unit.to_degrees(at[axis]);
            let mut hemisphere = self.named_hemispheres[axis];
            // Zero and a negative number need no letter.
            if let Some(cell) = roles.cell(SIGNS[axis], row).filter(|cell| !cell.is_blank() || at[axis] > 0.0) {
                let unknown =
                    || format!("the hemisphere {} is not {}", excerpt(&cell.text()), ["E or W", "N or S"][axis]);
                hemisphere = Some(Hemisphere::parse(&cell.text()).ok_or_else(unknown)?);
            }
            at[axis] = hemisphere.map_or(Ok(at[axis]), |hemisphere| hemisphere.apply(axis, at[axis]))?;
        }
        Ok(at)
    }
}

impl Roles {
    /// Whether a row leaves its whole position blank, or says that it is not available.
    #[inline]
    pub fn lacks_position(&self, row: Row) -> bool {
        let is_missing = |cell: &TypedCell| cell.is_missing() || matches!(cell, TypedCell::Point([x, _]) if x.is_nan());
        AXES.into_iter().chain(PAIRS).filter_map(|role| self.cell(role, row)).all(is_missing)
    }
}

impl Survey<'_> {
    pub fn find_place(&mut self) -> Result<PlaceStyle, Refusal> {
        if !PAIRS.iter().any(|&role| self.roles.has(role)) {
            self.choose_place_fields()?;
        }
        let mut style = PlaceStyle { unit: self.options.coordinate_unit.unwrap_or_default(), ..PlaceStyle::default() };
        if self.space == Space::Plane {
            return Ok(style);
        }
        if let Some(field) = self.roles.get(FieldRole::Point) {
            let declared = self.table.geometry.as_ref().filter(|(own, _)| *own == field).map(|(_, crs)| crs.clone());
            let by_value = || self.values(field).find_map(|cell| cell.shape()?.ok()?.srid).map(Crs::of_srid);
            let crs = declared.filter(|crs| !crs.definition.is_empty()).or_else(by_value);
            style.converter = crs.map_or(Ok(None), |crs| crs.converter()).map_err(Refusal::Doubt)?.map(Arc::new);
        } else if let [Some(x), Some(y)] = AXES.map(|role| self.roles.get(role)) {
            style.named_hemispheres = [0, 1].map(|axis| Hemisphere::in_name(self.name([x, y][axis]), axis));
            self.findings.extend(style.named_hemispheres.into_iter().flatten().map(Finding::NamedHemisphere));
            self.find_hemispheres([x, y]);
            if self.options.coordinate_unit.is_none() {
                style.unit = self.find_unit([x, y])?;
            }
        }
        Ok(style)
    }

    /// Fields that hold a position come before those that are only named so, whose rows will say what is wrong.
    fn choose_place_fields(&mut self) -> Result<(), Refusal> {
        let names_axis = AXES.iter().any(|&role| self.roles.has(role));
        // Columns of coordinates beside a geometry are often those from before it was converted.
        if let Some((field, _)) = self.table.geometry.as_ref().filter(|_| !names_axis) {
            self.roles.set(FieldRole::Point, *field);
            return Ok(());
        }
        let [x, y] = [self.best_coordinate(0)?, self.best_coordinate(1)?];
        let are_coordinates = x.zip(y).is_some_and(|(x, y)| x.1 && y.1);
        if !are_coordinates && !names_axis && self.choose_point_field(x.zip(y).is_none())? {
            return Ok(());
        }
        let Some(((x, _), (y, _))) = x.zip(y) else {
            let missing = AXES.iter().zip([x, y]).filter(|(_, found)| found.is_none());
            let words: Vec<&str> = missing.map(|(role, _)| role.word(self.space)).collect();
            let (names, example) = (listed(&self.table.names), words.join("=NAME,"));
            let words = words.join(", ");
            return Err(Refusal::Missing(format!(
                "no field for {words} among {names}; say which with --columns {example}=NAME"
            )));
        };
        self.roles.set(FieldRole::X, x);
        self.roles.set(FieldRole::Y, y);
        Ok(())
    }

    /// The field of an axis, and whether it holds coordinates.
    fn best_coordinate(&self, axis: usize) -> Result<Option<(usize, bool)>, Refusal> {
        if self.fixed.contains(&AXES[axis]) {
            return Ok(self.roles.get(AXES[axis]).map(|field| (field, true)));
        }
        let named = self.named_for(AXES[axis]);
        let read = |cell: &TypedCell| coordinate(self.space.axes()[axis], cell).ok();
        let holds = |&&(_, field): &&(usize, usize)| {
            let unit =
                self.options.coordinate_unit.or_else(|| CoordinateUnit::in_name(self.name(field))).unwrap_or_default();
            let limit = if self.space == Space::Geo { [360.0, 90.0][axis] } else { f64::MAX };
            self.mostly(field, |cell| read(cell).is_some_and(|number| unit.to_degrees(number).abs() <= limit))
        };
        let holding: Vec<(usize, usize)> = named.iter().filter(holds).copied().collect();
        let agree = |one, other| {
            let numbers = self.rows.iter().filter_map(|row| read(row.cell(one)).zip(read(row.cell(other))));
            numbers.into_iter().all(|(a, b)| (a - b).abs() < 1e-4)
        };
        match if holding.is_empty() { &named[..] } else { &holding[..] } {
            &[(best, one), (next, other), ..] if best == next && !agree(one, other) => {
                Err(self.tie(AXES[axis], one, other))
            }
            fields => Ok(fields.first().map(|&(_, field)| (field, !holding.is_empty()))),
        }
    }

    /// A field of any name may hold points. Two bare numbers need a name that says so. False if there is no such field.
    fn choose_point_field(&mut self, is_last_resort: bool) -> Result<bool, Refusal> {
        let named: Vec<usize> = self.named_for(FieldRole::Point).into_iter().map(|(_, field)| field).collect();
        let is_point = |cell: &TypedCell| cell.shape().is_some_and(|it| it.is_ok_and(|it| it.geometry.vertices() == 1));
        let mut fields = named.iter().copied().chain(self.free_fields());
        let (role, field) = if let Some(field) = fields.find(|&field| self.mostly(field, is_point)) {
            (FieldRole::Point, field)
        } else if let Some(&field) =
            named.iter().find(|&&it| self.mostly(it, |cell| split_pair(&cell.text()).is_some()))
        {
            (self.order_of_pair(field)?, field)
        } else if let Some(&field) = named.first().filter(|_| is_last_resort) {
            (self.order_in_name(field).unwrap_or(FieldRole::Point), field)
        } else {
            return Ok(false);
        };
        self.roles.set(role, field);
        Ok(true)
    }

    fn order_in_name(&self, field: usize) -> Option<FieldRole> {
        axes_in(self.name(field)).first().map(|&axis| if axis == 1 { FieldRole::LatLon } else { FieldRole::LonLat })
    }

    /// If the name does not say it, a number beyond 90, a hemisphere or `geo:` may show it.
    fn order_of_pair(&self, field: usize) -> Result<FieldRole, Refusal> {
        let is_no_latitude = |text: &str| !parse_coordinate("lat", text).is_ok_and(|degrees| degrees.abs() <= 90.0);
        let shown = |place: usize| {
            self.mostly(field, |cell| split_pair(&cell.text()).is_some_and(|pair| is_no_latitude(pair[place])))
        };
        // People and ISO 6709 write the latitude first. Brackets and `coordinates` come from programs, which differ.
        let is_spoken = !has_word(self.name(field), "coord* geom* point wkt")
            && self.mostly(field, |cell| cell.text().contains([',', ';']) && !cell.text().starts_with(['(', '[']));
        match self.order_in_name(field) {
            Some(role) => Ok(role),
            None if self.space == Space::Plane || shown(0) => Ok(FieldRole::LonLat),
            None if shown(1) || is_spoken || self.mostly(field, |cell| cell.text().starts_with("geo:")) => {
                Ok(FieldRole::LatLon)
            }
            None => Err(Refusal::Doubt(format!(
                "{} could have the latitude or the longitude first; say which with --columns latlon=NAME or \
                 lonlat=NAME",
                excerpt(self.name(field))
            ))),
        }
    }

    /// Numbers too large for degrees are in the one unit that can hold them, or are refused.
    fn find_unit(&mut self, [x, y]: [usize; 2]) -> Result<CoordinateUnit, Refusal> {
        let size = |axis: usize, cell: &TypedCell| {
            coordinate(["lon", "lat"][axis], cell).ok().map(f64::abs).filter(|it| *it > 0.0)
        };
        let most = |axis: usize, test: &dyn Fn(f64) -> bool| {
            let sizes = self.values([x, y][axis]).filter_map(|cell| size(axis, cell));
            sizes.map(|size| if test(size) { 1 } else { -1 }).sum::<i32>() > 0
        };
        let both = |test: &dyn Fn(f64) -> bool| most(0, test) && most(1, test);
        if !most(1, &|lat| lat > 180.0) && !most(0, &|lon| lon > 360.0) {
            // Near 0,0 a scaled number is small too, but it is whole.
            return Ok(CoordinateUnit::in_name(self.name(y))
                .filter(|_| !most(1, &|lat| lat.fract() != 0.0))
                .unwrap_or_default());
        } else if let Some(unit) = CoordinateUnit::in_name(self.name(y)) {
            return Ok(unit);
        } else if axes_in(self.name(y)).is_empty() {
            return Ok(CoordinateUnit::Degrees);
        }
        let may_be_minutes = both(&|size| size % 100.0 < 60.0 && size <= 18_000.0) && most(1, &|lat| lat <= 9_000.0);
        let has_letters = self.roles.has(FieldRole::NorthSouth) || self.mostly(y, |cell| cell.number().is_none());
        let is_whole = both(&|size| size.fract() == 0.0);
        let unit = match self.name(y) {
            _ if may_be_minutes && has_letters => CoordinateUnit::Minutes,
            // This is what FIT calls it, and so do the tables that are made of that.
            name if is_whole && normalize(name).ends_with("positionlat") => CoordinateUnit::Semicircles,
            _ if is_whole
                && (most(1, &|lat| lat > 9e7) || most(0, &|lon| lon > 1.8e8))
                && most(1, &|lat| lat <= 9e8) =>
            {
                CoordinateUnit::E7
            }
            name if is_whole || may_be_minutes => {
                let name = excerpt(name);
                let unit = if may_be_minutes {
                    "degrees and minutes, give --coordinate-unit minutes"
                } else {
                    "scaled, give --coordinate-unit e6 or e7"
                };
                return Err(Refusal::Doubt(format!(
                    "{name} is not in degrees; if it is {unit}, and if it is projected, --space plane"
                )));
            }
            _ => return Ok(CoordinateUnit::Degrees),
        };
        self.findings.push(Finding::CoordinateUnit(unit));
        Ok(unit)
    }

    /// Finds the fields of N and S, and of E and W, that give the coordinates their signs.
    fn find_hemispheres(&mut self, coordinates: [usize; 2]) {
        let found = [0, 1].map(|axis| {
            let free = self
                .free_fields()
                .into_iter()
                .filter(|_| !self.fixed.contains(&SIGNS[axis]) && !self.table.hints.is_fixed);
            let candidates = free.filter_map(|field| self.as_hemispheres(field, axis, coordinates[axis]));
            candidates.min_by_key(|&(field, is_named, _)| (!is_named, field.abs_diff(coordinates[axis] + 1)))
        });
        // One such field alone may be a bus's direction or a flag. With its partner it cannot.
        let is_pair = (0..2).all(|axis| found[axis].is_some() || self.roles.has(SIGNS[axis]));
        for (role, found) in SIGNS.into_iter().zip(found) {
            match found {
                Some((field, is_named, _)) if is_named || is_pair => self.roles.set(role, field),
                Some((field, _, true)) => self
                    .findings
                    .push(Finding::UnusedHemisphere { field: self.name(field).into(), role: role.word(self.space) }),
                _ => {}
            }
        }
    }

    /// If a field holds the hemispheres of an axis: itself, whether its name says so, and whether it changes a sign.
    fn as_hemispheres(&self, field: usize, axis: usize, coordinate: usize) -> Option<(usize, bool, bool)> {
        let letter = |cell: &TypedCell| Hemisphere::parse(cell.as_str()?).filter(|it| it.axis() == axis);
        if !self.mostly(field, |cell| letter(cell).is_some()) {
            return None;
        }
        let name = self.name(field);
        let has = |is_negative: bool, sign: f64| {
            let differs = |row: &Row| row.cell(coordinate).number().is_some_and(|number| number * sign > 0.0);
            self.rows
                .iter()
                .any(|row| letter(row.cell(field)).is_some_and(|it| it.is_negative() == is_negative) && differs(row))
        };
        // A field that says what it is may have a few bad values. Their records are then refused.
        let is_named = Hemisphere::is_named(name, axis) || axis == 0 && has_word(name, "we");
        let fits = is_named || self.values(field).all(|cell| letter(cell).is_some()) && !has(false, -1.0);
        (fits && !COMPASS_WORDS.iter().any(|word| normalize(name).contains(word)))
            .then(|| (field, is_named, has(true, 1.0)))
    }
}
