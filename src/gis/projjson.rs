//! PROJJSON, in which GeoParquet and GeoArrow name their systems. It mirrors WKT 2, which the library reads.

use serde_json::Value as Json;

fn name(json: &Json) -> String {
    format!("\"{}\"", json["name"].as_str().unwrap_or("unnamed").replace('"', "'"))
}

/// A unit is one of three words, or an object.
fn unit(json: &Json) -> String {
    match (json.as_str(), json["type"].as_str()) {
        (Some("metre"), _) => "LENGTHUNIT[\"metre\",1]".into(),
        (Some("unity"), _) => "SCALEUNIT[\"unity\",1]".into(),
        (_, Some("LinearUnit")) => format!("LENGTHUNIT[{},{}]", name(json), json["conversion_factor"]),
        (_, Some("AngularUnit")) => format!("ANGLEUNIT[{},{}]", name(json), json["conversion_factor"]),
        (_, Some(_)) => format!("SCALEUNIT[{},{}]", name(json), json["conversion_factor"]),
        _ => "ANGLEUNIT[\"degree\",0.0174532925199433]".into(),
    }
}

/// A number in metres or degrees, or an object with its own unit.
fn quantity(json: &Json, per_unit: f64) -> Option<f64> {
    json.as_f64().or_else(|| Some(json["value"].as_f64()? * json["unit"]["conversion_factor"].as_f64()? * per_unit))
}

fn code(json: &Json) -> String {
    json["id"]["code"].as_u64().map_or(String::new(), |code| format!(",ID[\"EPSG\",{code}]"))
}

/// `None` if it is no system of geographic or projected coordinates.
pub(super) fn as_wkt(json: &Json) -> Option<String> {
    let axes = json["coordinate_system"]["axis"].as_array().map_or(&[][..], Vec::as_slice);
    let axis_unit = unit(axes.first().map_or(&Json::Null, |axis| &axis["unit"]));
    if let Some(inner) = json.get("source_crs").or(json["components"].get(0)) {
        return as_wkt(inner);
    }
    let Some(conversion) = json.get("conversion") else {
        let datum = json.get("datum").or(json.get("datum_ensemble"))?;
        let ellipsoid = &datum["ellipsoid"];
        let major = quantity(ellipsoid.get("semi_major_axis").or(ellipsoid.get("radius"))?, 1.0)?;
        let by_minor = quantity(&ellipsoid["semi_minor_axis"], 1.0).map(|minor| major / (major - minor));
        let flattening =
            ellipsoid["inverse_flattening"].as_f64().or(by_minor).filter(|it| it.is_finite()).unwrap_or(0.0);
        let meridian = quantity(&datum["prime_meridian"]["longitude"], 1f64.to_degrees()).unwrap_or(0.0);
        let (system, datum, degree) = (name(json), name(datum), unit(&Json::Null));
        return Some(format!(
            "GEOGCRS[{system},DATUM[{datum},ELLIPSOID[\"e\",{major},{flattening}]],PRIMEM[\"m\",{meridian},{degree}],{axis_unit}]"
        ));
    };
    let method = &conversion["method"];
    let mut wkt = format!("PROJCRS[{},{}", name(json), as_wkt(&json["base_crs"])?);
    wkt += &format!(",CONVERSION[\"c\",METHOD[{}{}]", name(method), code(method));
    for it in conversion["parameters"].as_array().into_iter().flatten() {
        wkt += &format!(",PARAMETER[{},{},{}{}]", name(it), it["value"], unit(&it["unit"]), code(it));
    }
    wkt.push(']');
    for axis in axes {
        wkt += &format!(",AXIS[\"a\",{}]", axis["direction"].as_str()?);
    }
    Some(format!("{wkt},{axis_unit}]"))
}
