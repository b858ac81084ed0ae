//! The baselines in which a device holds one safe region, a rectangle or a circle, that no boundary crosses.

use crate::dssp::{PeKind, QueryChange, params};
use crate::geometry::{Cover, Point, Rect, Shape, Space};
use crate::model::{Instruction, Uplink};
use crate::schemes::station::{DeviceNo, Fences, PerDevice, STATION, Station, Strategy, station_pe};
use serde::Deserialize;

/// A safe rectangle is cut from a square that reaches as far as the box of this many-th nearest query.
const NEARBY: usize = 16;

pub(in crate::schemes) static SAFE_REGION: PeKind = PeKind {
    name: "safe-region",
    prepare: |table| {
        let Params { shape } = params(table)?;
        Ok(Box::new(move |setup| station_pe(setup, SafeRegions { form: shape, regions: PerDevice::default() })))
    },
    ..STATION
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Params {
    #[serde(default)]
    shape: RegionForm,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum RegionForm {
    #[default]
    Rect,
    Circle,
}

struct SafeRegions {
    form: RegionForm,
    /// The region's box, and a circle's radius around the last report.
    regions: PerDevice<(Rect, Option<f64>)>,
}

impl Strategy for SafeRegions {
    fn handle_uplink(&mut self, station: &mut Station, device: DeviceNo, uplink: &Uplink) {
        let at = uplink.position();
        station.evaluate(device);
        let (region, instruction) = match self.form {
            RegionForm::Rect => {
                let rect = safe_rect(station.space, &station.fences, at);
                ((rect, None), Instruction::Rect([rect.min.x, rect.min.y, rect.max.x, rect.max.y]))
            }
            RegionForm::Circle => {
                let radius = station.fences.clearance(at, f64::MAX, |_| false);
                (
                    (station.space.surroundings(&Rect::at(at), radius), Some(radius)),
                    Instruction::Circle([at.x, at.y], radius),
                )
            }
        };
        *self.regions.slot(device) = Some(region);
        station.send(device, instruction);
    }

    /// Probes the devices whose region a new boundary crosses.
    fn update_silent_devices(&mut self, station: &mut Station, _: &[QueryChange], changed: &Fences) {
        for device in 0..station.devices.len() {
            let Some((rect, radius)) = self.regions.get(device).filter(|_| station.is_silent(device)) else { continue };
            let (space, at) = (station.space, station.devices[device].at);
            let crosses = |shape: &Shape| match *radius {
                Some(radius) => shape.clearance(space, at, radius) < radius,
                None => rect.min != rect.max && shape.cover_closely(rect) == Cover::Partial,
            };
            if changed.near(rect).any(|(_, shape)| crosses(shape)) {
                station.request(device, Instruction::Probe);
            } else {
                for (no, shape) in changed.near(rect) {
                    station.set_inside(device, no, shape.holds(at));
                }
            }
        }
    }
}

fn safe_rect(space: Space, fences: &Fences, at: Point) -> Rect {
    let (mut rect, mut nearby) =
        (space.world().clipped(&Rect::new(-1e150, -1e150, 1e150, 1e150).union(&Rect::at(at))), Vec::new());
    for (offset, _, shape) in fences.outwards(at) {
        if nearby.len() >= NEARBY && offset > 0.0 {
            let half = offset * 0.7;
            rect = rect.clipped(&Rect::new(at.x - half, at.y - half, at.x + half, at.y + half));
            nearby.push(shape);
            break;
        }
        nearby.push(shape);
    }
    for shape in nearby {
        if shape.cover_closely(&rect) == Cover::Partial {
            rect = cut(space, rect, shape, at);
        }
    }
    rect
}

/// A part of `rect` around `at` that a shape's boundary does not cross.
fn cut(space: Space, rect: Rect, shape: &Shape, at: Point) -> Rect {
    let Rect { min, max } = shape.bounds();
    let beside = [
        Rect::new(f64::MIN, f64::MIN, min.x.next_down(), f64::MAX),
        Rect::new(max.x.next_up(), f64::MIN, f64::MAX, f64::MAX),
        Rect::new(f64::MIN, f64::MIN, f64::MAX, min.y.next_down()),
        Rect::new(f64::MIN, max.y.next_up(), f64::MAX, f64::MAX),
    ];
    let half = shape.clearance(space, at, 1e150) * 0.7 / space.unit();
    let stretch = if space == Space::Geo { 1.0 / at.y.to_radians().cos() } else { 1.0 };
    let square = |half: f64| Rect::new(at.x - half * stretch, at.y - half, at.x + half * stretch, at.y + half);
    let options = beside
        .into_iter()
        .chain([shape.bounds(), square(half), square(half / 2.0)])
        .map(|option| option.clipped(&rect));
    let is_safe = |option: &Rect| option.contains(at) && shape.cover_closely(option) != Cover::Partial;
    // A device leaves by the nearest side, so the mean of the inverse gaps matters, and not the area.
    let risk = |Rect { min, max }: &Rect| {
        [at.x - min.x, max.x - at.x, at.y - min.y, max.y - at.y].map(f64::recip).iter().sum::<f64>()
    };
    options.filter(is_safe).min_by(|a, b| risk(a).total_cmp(&risk(b))).unwrap_or(Rect::at(at))
}
