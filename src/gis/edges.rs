//! An edge that is straight on a map or on the sphere is curved in longitude and latitude, so it gets more vertices.

use crate::model::Line;

/// An edge is halved until it lies this close to its true course, in degrees. That is about 20 cm.
const TOLERANCE: f64 = 2e-6;
/// It is halved at most this often, which is enough for one that spans a continent.
const MAX_HALVINGS: u32 = 12;

/// The course of the edges of some file.
pub(super) struct Course<'a> {
    /// The middle of an edge, in the file's coordinates.
    pub middle: fn([f64; 2], [f64; 2]) -> [f64; 2],
    pub to_degrees: &'a dyn Fn([f64; 2]) -> Result<[f64; 2], String>,
    /// How many more vertices may be added.
    pub room: usize,
}

pub(super) fn middle_on_map(a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
    [a[0].midpoint(b[0]), a[1].midpoint(b[1])]
}

pub(super) fn middle_on_sphere(a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
    let vector = |at: [f64; 2]| {
        let [lon, lat] = at.map(f64::to_radians);
        [lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()]
    };
    let [x, y, z] = [0, 1, 2].map(|axis| vector(a)[axis] + vector(b)[axis]);
    [y.atan2(x), z.atan2(x.hypot(y))].map(f64::to_degrees)
}

/// The same place, at the longitude that is nearest to another. So a shape runs on past ±180°.
fn beside([lon, lat]: [f64; 2], other: f64) -> [f64; 2] {
    [lon + 360.0 * ((other - lon) / 360.0).round(), lat]
}

impl Course<'_> {
    /// A line or a ring in degrees. It begins at the longitude that is nearest to `near`.
    pub fn follow(&mut self, vertices: &[[f64; 2]], is_ring: bool, near: Option<f64>) -> Result<Line, String> {
        let Some(&first) = vertices.first() else { return Ok(Line::new()) };
        let start = (self.to_degrees)(first)?;
        let mut line = vec![beside(start, near.unwrap_or(start[0]))];
        let closing = (is_ring && vertices.last() != Some(&first)).then_some(&first);
        for (&from, &to) in vertices.iter().zip(vertices[1..].iter().chain(closing)) {
            self.extend(&mut line, from, to, MAX_HALVINGS)?;
        }
        // A ring that has gone once round the globe encloses the nearer pole.
        let (start, end) = (line[0], line[line.len() - 1]);
        if is_ring && (end[0] - start[0]).abs() > 180.0 {
            let pole = 90f64.copysign(line.iter().map(|at| at[1]).sum());
            line.extend([[end[0], pole], [start[0], pole], start]);
        }
        Ok(line)
    }

    fn extend(&mut self, line: &mut Line, from: [f64; 2], to: [f64; 2], halvings: u32) -> Result<(), String> {
        let (start, middle) = (line[line.len() - 1], (self.middle)(from, to));
        let (end, true_middle) =
            (beside((self.to_degrees)(to)?, start[0]), beside((self.to_degrees)(middle)?, start[0]));
        let [along, off] =
            [end, true_middle].map(|at| [(at[0] - start[0]) * start[1].to_radians().cos(), at[1] - start[1]]);
        let length = along[0].hypot(along[1]);
        // A middle that lies beyond either end shows that the edge goes the other way round the globe.
        let is_between = (0.0..=length * length).contains(&(along[0] * off[0] + along[1] * off[1]));
        let is_close = (along[0] * off[1] - along[1] * off[0]).abs() <= TOLERANCE * length && is_between;
        if halvings == 0 || is_close && length > 0.0 || off[0].hypot(off[1]).max(length) <= TOLERANCE {
            line.push(end);
            return Ok(());
        }
        self.room = self.room.checked_sub(1).ok_or("its edges are too many and too long to convert; simplify it")?;
        self.extend(line, from, middle, halvings - 1)?;
        self.extend(line, middle, to, halvings - 1)
    }
}
