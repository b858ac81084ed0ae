//! Geometries in well-known binary, as GeoParquet has them. Heights and measures are passed over.

use serde_json::{Value as Json, json};

/// Collections may lie this deep within each other.
const MAX_DEPTH: usize = 8;
const KINDS: [&str; 7] =
    ["Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon", "GeometryCollection"];

struct WkbReader<'a> {
    rest: &'a [u8],
    is_little_endian: bool,
    /// How many numbers a vertex has beyond x and y.
    extra_axes: usize,
}

impl WkbReader<'_> {
    /// The next bytes, the least significant first.
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (&(mut bytes), rest) = self.rest.split_first_chunk::<N>()?;
        self.rest = rest;
        if !self.is_little_endian {
            bytes.reverse();
        }
        Some(bytes)
    }

    /// Reads the start of a geometry, in ISO's spelling or in PostGIS's, and gives its type.
    fn header(&mut self) -> Option<&'static str> {
        let [order @ (0 | 1)] = self.take()? else { return None };
        self.is_little_endian = order == 1;
        let code = u32::from_le_bytes(self.take()?);
        let (iso, flags) = (code & 0x1fff_ffff, code >> 29);
        self.extra_axes = [0, 1, 1, 2].get(iso as usize / 1000)? + (flags >> 1).count_ones() as usize;
        let has_srid = flags & 1 == 1;
        if has_srid {
            self.take::<4>()?;
        }
        KINDS.get((iso as usize % 1000).checked_sub(1)?).copied()
    }

    fn vertex(&mut self) -> Option<[f64; 2]> {
        let vertex = [f64::from_le_bytes(self.take()?), f64::from_le_bytes(self.take()?)];
        self.rest = self.rest.get(8 * self.extra_axes..)?;
        Some(vertex)
    }

    /// The count is not trusted with memory: the list grows only by the items that are there.
    fn list(&mut self, mut item: impl FnMut(&mut Self) -> Option<Json>) -> Option<Json> {
        let mut items = Vec::new();
        for _ in 0..u32::from_le_bytes(self.take()?) {
            items.push(item(self)?);
        }
        Some(Json::Array(items))
    }

    fn line(&mut self) -> Option<Json> {
        self.list(|reader| Some(json!(reader.vertex()?)))
    }

    fn geometry(&mut self, depth: usize) -> Option<Json> {
        let kind = self.header().filter(|_| depth < MAX_DEPTH)?;
        let mut geometry = json!({"type": kind});
        match kind {
            "Point" => geometry["coordinates"] = json!(self.vertex()?),
            "LineString" => geometry["coordinates"] = self.line()?,
            "Polygon" => geometry["coordinates"] = self.list(Self::line)?,
            "GeometryCollection" => geometry["geometries"] = self.list(|reader| reader.geometry(depth + 1))?,
            _ => {
                geometry["coordinates"] = self.list(|reader| Some(reader.geometry(depth + 1)?["coordinates"].take()))?
            }
        }
        Some(geometry)
    }
}

fn reader(bytes: &[u8]) -> WkbReader<'_> {
    WkbReader { rest: bytes, is_little_endian: true, extra_axes: 0 }
}

/// Any geometry, as GeoJSON.
pub(crate) fn read_wkb(bytes: &[u8]) -> Result<Json, String> {
    reader(bytes).geometry(0).ok_or_else(|| "the geometry is not well-known binary of points, lines or polygons".into())
}

pub(crate) fn read_wkb_point(bytes: &[u8]) -> Result<[f64; 2], String> {
    let mut reader = reader(bytes);
    match (reader.header(), reader.vertex()) {
        (Some("Point"), Some([x, _])) if x.is_nan() => Err("the point is empty".into()),
        (Some("Point"), Some(at)) => Ok(at),
        (Some("Point") | None, _) => Err("the geometry is not well-known binary".into()),
        (Some(kind), _) => Err(format!("the geometry is a {kind}, and not a Point")),
    }
}
