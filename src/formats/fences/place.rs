//! Finds the shape of a feature among its properties. Their values decide, and their names only break a tie.

use super::feature::{Feature, Features, FileKind, Property, Shape, quote};
use crate::formats::decoding::VERTEX_BYTES;
use crate::formats::fields::{TypedCell, axes_in, find_field, has_word, rank, ranked, split_pair};
use crate::formats::options::FieldRole;
use crate::geometry::Space;
use crate::gis::{Crs, Located, is_shape_text, keyword};
use crate::model::{Geometry, Query};

/// The index of the first of the wanted names that is there.
pub(super) fn find_any<T: AsRef<str>>(names: &[T], wanted: &[&str]) -> Option<usize> {
    wanted.iter().find_map(|name| find_field(names, name))
}

/// The properties whose names are those of x and y.
pub(super) fn find_axes(names: &[String], space: Space) -> Option<[usize; 2]> {
    let best = |role| match ranked(role, space, names)[..] {
        [(first, _), (second, _), ..] if first == second => None,
        ref fields => Some(fields.first()?.1),
    };
    Some([best(FieldRole::X)?, best(FieldRole::Y)?])
}

/// Whether a value is meant as a shape, be it a broken one.
pub(super) fn is_shape(cell: &TypedCell) -> bool {
    cell.as_str().map_or_else(|| cell.shape().is_some(), is_shape_text)
}

/// Gives a feature its shapes, or its fault. `declared` is the property that its format has for them.
pub(super) fn read_place(
    feature: &mut Feature,
    declared: Option<&(usize, Crs)>,
    features: &mut Features,
) -> Result<(), String> {
    // A comma ends each vertex.
    let texts = feature.properties.iter().filter_map(|property| property.value.as_str());
    let commas: usize = texts.map(|text| memchr::memchr_iter(b',', text.as_bytes()).count()).sum();
    features.room.check(commas as u64 * VERTEX_BYTES)?;
    let result = match declared {
        Some((field, crs)) => {
            features.converter(crs)?;
            feature.shape_properties = vec![*field];
            let cell = std::mem::replace(&mut feature.properties[*field].value, TypedCell::Null);
            features.room.take(2 * cell.size())?;
            let located = cell.shape().or((!cell.is_blank()).then(|| Err("it is no geometry".into()))).transpose();
            located.and_then(|located| located.map_or(Ok(Vec::new()), |located| features.shapes_of(located, crs)))
        }
        None => find_shapes(feature, features),
    };
    match (result, feature.shape_properties.first()) {
        (Ok(shapes), _) => feature.shapes = shapes,
        (Err(cause), Some(&field)) if declared.is_none() => {
            feature.fault = Some(format!("{}: {cause}", feature.label(&feature.properties[field])));
        }
        (Err(cause), _) => feature.fault = Some(cause),
    }
    if declared.is_some() {
        prefer_outline(feature, features);
    }
    Ok(())
}

/// A map's feature may be a mere marker, with its outline in a property.
pub(super) fn prefer_outline(feature: &mut Feature, features: &mut Features) {
    let is_outline = |it: &Property| is_shape(&it.value) && keyword(&it.text()) != "POINT" && !is_summary(&it.name);
    if feature.fault.is_none()
        && feature.shapes.iter().all(|shape| matches!(shape, Shape::Point(_)))
        && feature.properties.iter().any(is_outline)
    {
        match find_shapes(feature, features) {
            Ok(shapes) if shapes.iter().all(|shape| matches!(shape, Shape::Point(_) | Shape::Position(_))) => {}
            Ok(shapes) => (feature.shapes, feature.has_centre) = (shapes, true),
            Err(cause) => feature.fault = Some(cause),
        }
    }
}

/// Whether a name is that of a box or a hull, which often comes with the true shape.
fn is_summary(name: &str) -> bool {
    has_word(name, "bbox box envelope extent bounds hull simpl* viewport")
}

/// Skips a last row of totals whose coordinates have been summed or averaged too. A place may well be called Total.
pub(super) fn drop_totals(features: &mut [Feature]) {
    let y = |feature: &Feature| match feature.shapes[..] {
        [Shape::Position([_, y])] => feature.properties[y].value.number(),
        _ => None,
    };
    let [others @ .., last] = features else { return };
    let Some(own) = y(last).filter(|_| last.is_footer()) else { return };
    let (sum, count) = (others.iter().filter_map(y).sum::<f64>(), others.iter().filter_map(y).count() as f64);
    let is_named = last.filled_properties().any(|property| property.value.number().is_none());
    if is_named && [sum, sum / count].iter().any(|it| (it - own).abs() < 1e-6 * count.max(100.0)) && count > 0.0 {
        last.shapes.clear();
    }
}

/// An outline says more than a centre beside it, and coordinates in columns of their own are the next best.
fn find_shapes(feature: &mut Feature, features: &mut Features) -> Result<Vec<Shape>, String> {
    if !feature.names().eq(features.axes.0.iter()) {
        let names: Vec<String> = feature.names().cloned().collect();
        features.axes.1 = find_axes(&names, features.space);
        features.axes.0 = names.into();
    }
    let (names, axes) = features.axes.clone();
    let (mut outlines, mut points) = (Vec::new(), Vec::new());
    for (field, property) in feature.properties.iter().enumerate().filter(|(_, it)| is_shape(&it.value)) {
        match read_shape(feature, property, features) {
            Ok(shapes) if shapes.iter().all(|shape| matches!(shape, Shape::Point(_))) => {
                points.push((field, Ok(shapes)))
            }
            Err(cause) if keyword(&property.text()) == "POINT" => points.push((field, Err(cause))),
            shapes => outlines.push((field, shapes)),
        }
    }
    let preference = |field: usize| {
        (is_summary(&names[field]), rank(FieldRole::Point, features.space, &names[field]).unwrap_or(usize::MAX))
    };
    let has_centre = axes.is_some() || !points.is_empty();
    outlines.retain(|(field, _)| !has_centre || !is_summary(&names[*field]));
    let is_outline = !outlines.is_empty();
    let mut candidates = if is_outline { outlines } else { points };
    candidates.sort_by_key(|(field, _)| preference(*field));
    if let [(first, _), (second, _), ..] = candidates[..]
        && preference(first) == preference(second)
        && (is_outline || axes.is_none())
    {
        return Err(format!("both {} and {} hold a shape; name one wkt", quote(&names[first]), quote(&names[second])));
    }
    if !is_outline
        && let Some(field) =
            feature.properties.iter().position(|it| is_list_of_corners(&it.value) && !is_summary(&it.name))
    {
        feature.shape_properties = vec![field];
        return Err("it may be an outline, but does not say which axis comes first; write it as WKT or GeoJSON".into());
    }
    let has_coordinates = axes.is_some_and(|axes| axes.iter().any(|&axis| feature.properties[axis].is_filled()));
    let best = candidates.into_iter().next();
    if let Some((field, shapes)) =
        best.filter(|(field, it)| is_outline || !has_coordinates || it.is_ok() && preference(*field).1 < usize::MAX)
    {
        feature.shape_properties = vec![field];
        feature.has_centre = is_outline && has_centre;
        return shapes;
    }
    if let Some(axes) = axes.filter(|_| has_coordinates) {
        feature.shape_properties = axes.to_vec();
        return Ok(vec![Shape::Position(axes)]);
    }
    let named = ranked(FieldRole::Point, features.space, &names).into_iter().map(|(_, field)| field);
    let Some(field) =
        named.chain(find_any(&names, &["polygon", "shape", "area"])).find(|&it| feature.properties[it].is_filled())
    else {
        feature.shape_properties = axes.map_or(Vec::new(), Vec::from);
        return if feature.is_footer() { Ok(Vec::new()) } else { Err("it has no position and no shape".into()) };
    };
    feature.shape_properties = vec![field];
    split_position(feature, field, features.space).map(|axes| vec![Shape::Position(axes)])
}

/// Three or more pairs of numbers, as in `[[1, 2], …]` or `[{"lat": 1, "lon": 2}, …]`.
fn is_list_of_corners(cell: &TypedCell) -> bool {
    let is_pair = |item: &serde_json::Value| {
        let has_axis = |axis| item.as_object().is_some_and(|it| it.keys().any(|key| axes_in(key) == [axis]));
        item[0].is_f64() && item[1].is_number() || item[0][0].is_f64() || has_axis(0) && has_axis(1)
    };
    let is_list = |json: &serde_json::Value| {
        json.as_array().is_some_and(|items| items.iter().all(is_pair) && (items.len() > 2 || json[0][2].is_array()))
    };
    match cell {
        TypedCell::Json(json) => is_list(json),
        _ => cell
            .as_str()
            .filter(|it| it.starts_with('['))
            .is_some_and(|it| serde_json::from_str(it).is_ok_and(|it| is_list(&it))),
    }
}

/// Makes two properties of one such as `52.5, 13.4`. People write the latitude first, unless the name says otherwise.
fn split_position(feature: &mut Feature, field: usize, space: Space) -> Result<[usize; 2], String> {
    let Property { name, value } = feature.properties[field].clone();
    let Some(mut pair) = value.as_str().and_then(split_pair) else {
        return Err(format!("{} is no position, and no WKT such as POLYGON ((…))", quote(&value.text())));
    };
    if value.text().starts_with('[') && axes_in(&name).is_empty() && space == Space::Geo {
        return Err("it could have the latitude or the longitude first; name it latlon or lonlat".into());
    }
    if axes_in(&name).first().map_or(space == Space::Geo, |&axis| axis == 1) {
        pair.reverse();
    }
    let first = feature.properties.len();
    feature.properties.extend(pair.map(|text| Property::new(&name, &TypedCell::Plain(text.into()))));
    feature.shape_properties.extend([first, first + 1]);
    Ok([first, first + 1])
}

/// Traccar's `area` looks like WKT, but has circles, and the latitude first. It takes some other sign to tell them
/// apart.
fn read_shape(feature: &Feature, property: &Property, features: &mut Features) -> Result<Vec<Shape>, String> {
    let text = property.value.as_str().unwrap_or_default();
    if keyword(text) == "CIRCLE" {
        features.has_circles = true;
        let circle = read_circle(text)
            .ok_or_else(|| format!("{} is not a circle such as CIRCLE (52.5 13.4, 100)", quote(text)))?;
        return Ok(vec![Shape::Area(Box::new(circle))]);
    }
    let mut located = property.value.shape().unwrap_or(Ok(Located { geometry: Geometry::default(), srid: None }))?;
    if property.name.eq_ignore_ascii_case("area")
        && ["POLYGON", "LINESTRING"].contains(&keyword(text).as_str())
        && located.srid.is_none()
    {
        if !feature.is_from_traccar() {
            features.doubtful_areas.push(features.list.len());
        }
        located.geometry.runs_mut().flatten().for_each(|vertex| vertex.reverse());
    }
    features.shapes_of(located, &Crs::default())
}

fn read_circle(text: &str) -> Option<Query> {
    let (_, inside) = text.trim().strip_suffix(')')?.split_once('(')?;
    let (center, radius) = inside.split_once(',')?;
    let (lat, lon) = center.trim().split_once(' ')?;
    let number = |text: &str| text.trim().parse::<f64>().ok();
    Some(Query::around([number(lon)?, number(lat)?]).radius(number(radius)?))
}

/// Once the file is read, faults each `area` that nothing has shown to be Traccar's. WKT has no circles, so one does.
pub(super) fn check_areas(features: &mut Features) {
    for &index in features.doubtful_areas.iter().filter(|_| !features.has_circles) {
        let Some(feature) = features.list.get_mut(index) else { continue };
        let word = feature.file_kind.property_word();
        if feature.file_kind == FileKind::PlaceList && feature.property("lat").is_none() {
            let message = "\"area\" is read as Traccar writes it, latitude first; if it is WKT, name it wkt";
            features.warnings.add_once("the order of the axes", message.into());
        } else {
            feature.fault = Some(format!(
                "{word} \"area\": it could be WKT, or come from Traccar, which has the latitude first; name the {word} \
                 wkt, or keep Traccar's {word} attributes"
            ));
        }
    }
}
