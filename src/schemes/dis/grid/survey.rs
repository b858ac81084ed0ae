//! What GridPE knows of the objects and the queries, and the sets and scales that would suit them.

use super::demand::Demand;
use super::params::{CellSize, Params};
use super::sample::{Sample, SampledObject};
use super::scale::{QuerySizes, Spacing, choose_scale, quantile};
use crate::geometry::{Point, Rect, Space};
use crate::model::{CompiledQuery, Filter, Focus, Form, Id};
use crate::schemes::dis::cells::Scale;
use crate::schemes::dis::layers::{LayerSet, MAX_SETS};
use crate::schemes::dis::step_join::joinable_reach;
use hashbrown::HashSet;
use std::collections::BTreeMap;

/// Layers that would each hold more than this share of the objects spare too little.
const LARGEST_SHARE: f64 = 0.8;
/// All sets together hold the average object at most this many times, since each of them must hear of its moves.
const MOST_COPIES: usize = 7;
/// With fewer matches in the sample, a set's objects are taken to lie as all others do.
const FEWEST_MATCHES: usize = 32;
/// At most this many filters are tried on the sample for one decision.
const MOST_TRIED: usize = 2 * MAX_SETS;
/// A cell is at least this many times as wide as the typical fence, or each would be filed in many.
const FENCES_ACROSS: f64 = 4.0;

pub(super) struct Survey {
    space: Space,
    pub objects: Sample<SampledObject>,
    pub demand: Demand,
    fences: Sample<Rect>,
    /// The radii of the circles that move with objects, in units of the coordinates.
    radii: Sample<f64>,
    /// How many queries are active, how many of them are centred on objects, and how many of those a step join can serve.
    pub queries: u64,
    pub with_focals: u64,
    pub joinable_circles: u64,
    pub fences_with_timers: u64,
    /// The sum of `k` over the nearest queries that have one answer. The `each` queries are kept by their ids, with theirs.
    single_nearest: u64,
    each_nearest: BTreeMap<Id, (Filter, u64)>,
}

impl Survey {
    /// It is shown one in `stride` objects.
    pub fn new(space: Space, stride: usize) -> Survey {
        Survey {
            space,
            objects: Sample::new(stride),
            demand: Demand::default(),
            fences: Sample::new(1),
            radii: Sample::new(1),
            queries: 0,
            with_focals: 0,
            joinable_circles: 0,
            fences_with_timers: 0,
            single_nearest: 0,
            each_nearest: BTreeMap::new(),
        }
    }

    /// The objects and the queries together, by which a new layout takes time.
    pub fn size(&self) -> u64 {
        self.objects.population() + self.queries
    }

    /// Follows one query from `old` to `new`, in all but the demand.
    #[inline]
    pub fn follow_change(&mut self, old: Option<&CompiledQuery>, new: Option<&CompiledQuery>) {
        let is_moving = |query: Option<&CompiledQuery>| query.is_some_and(|it| matches!(it.form, Form::Circle { .. }));
        self.queries = self.queries + u64::from(new.is_some()) - u64::from(old.is_some());
        let has_focal = |query: Option<&CompiledQuery>| u64::from(query.is_some_and(|it| it.focus() != Focus::Fixed));
        self.with_focals = self.with_focals + has_focal(new) - has_focal(old);
        let joinable = |query: Option<&CompiledQuery>| u64::from(query.and_then(joinable_reach).is_some());
        self.joinable_circles = self.joinable_circles + joinable(new) - joinable(old);
        let has_timers = |query: Option<&CompiledQuery>| u64::from(query.is_some_and(|it| it.has_timers_in_own_time()));
        self.fences_with_timers = self.fences_with_timers + has_timers(new) - has_timers(old);
        let k_of = |query: &CompiledQuery| u64::from(query.options().k.unwrap_or(0));
        if let Some(old) = old.filter(|query| query.is_nearest()) {
            match old.options().each {
                Some(_) => drop(self.each_nearest.remove(&old.id)),
                None => self.single_nearest -= k_of(old),
            }
        }
        if let Some(new) = new.filter(|query| query.is_nearest()) {
            match &new.options().each {
                Some(focals) => drop(self.each_nearest.insert(new.id.clone(), (focals.clone(), k_of(new)))),
                None => self.single_nearest += k_of(new),
            }
        }
        let Some(key) = old.or(new).map(|query| query.hash as u32) else { return };
        if self.fences.wants(key) {
            match new.and_then(CompiledQuery::fence) {
                Some(shape) => self.fences.insert(key, shape.bounds()),
                None => self.fences.remove(key),
            }
        }
        if self.radii.wants(key) && (is_moving(old) || is_moving(new)) {
            match new.map(|query| &query.form) {
                Some(Form::Circle { radius, .. }) => self.radii.insert(key, radius / self.space.unit()),
                _ => self.radii.remove(key),
            }
        }
    }

    pub fn widen_thin_samples(&mut self) {
        self.objects.widen_if_thin();
        self.fences.widen_if_thin();
        self.radii.widen_if_thin();
    }

    fn query_sizes(&self, wanted: f64) -> QuerySizes {
        let mut radii: Vec<f64> = self.radii.members().into_iter().copied().collect();
        let mut sizes = QuerySizes { fences: None, radius: quantile(&mut radii, 0.5) };
        // A few fences fit into any cell.
        if self.fences.population() as f64 > 4.0 * wanted {
            let boxes = self.fences.members();
            let mut heights: Vec<f64> = boxes.iter().map(|rect| rect.max.y - rect.min.y).collect();
            let least = FENCES_ACROSS * quantile(&mut heights, 0.5).unwrap_or(0.0);
            let corners: Vec<Point> = boxes.iter().map(|rect| rect.min).filter(|corner| corner.x.is_finite()).collect();
            let spacing = Spacing::measure(&corners, self.fences.weight() as f64, wanted);
            sizes.fences = spacing.map(|spacing| Spacing { typical: spacing.typical.max(least), ..spacing });
        }
        sizes
    }

    /// The scale of layer 0, and the sets that are worth having.
    pub fn best_layers(&self, params: &Params) -> (Option<Scale>, Vec<LayerSet>) {
        let (objects, wanted) = (self.objects.members(), f64::from(params.objects_per_cell.get()));
        let everywhere: Vec<Point> = objects.iter().map(|object| object.at).collect();
        let sizes =
            if objects.is_empty() { QuerySizes { fences: None, radius: None } } else { self.query_sizes(wanted) };
        let scale_of = |points: &[Point], share: f64, sizes| match params.cell_size {
            CellSize::Fixed(exponent) => exponent.map(|exponent| Scale { cell: exponent, tile: exponent }),
            CellSize::Auto => {
                let weight = self.objects.population() as f64 * share / points.len() as f64;
                choose_scale(Spacing::measure(points, weight, wanted), sizes)
            }
        };

        let (mut sets, mut copies_left) = (Vec::new(), MOST_COPIES * objects.len());
        let candidates = if params.filter_layers { self.demand.candidates() } else { Vec::new() };
        for mut set in candidates.into_iter().take(MOST_TRIED) {
            let (mut matches, mut layers) = (Vec::new(), HashSet::new());
            for object in &objects {
                if let Some(hash) = set.hash_of(&object.attrs) {
                    matches.push(object.at);
                    layers.insert(hash);
                }
            }
            set.share = (matches.len() as f64).max(0.5) / (objects.len().max(1) * layers.len().max(1)) as f64;
            if set.share > LARGEST_SHARE || sets.len() == MAX_SETS || matches.len() > copies_left {
                continue;
            }
            copies_left -= matches.len();
            // The fences are shared among the layers too.
            let thinner = (layers.len().max(1) as f64).sqrt();
            let fences =
                sizes.fences.map(|it| Spacing { typical: it.typical * thinner, sparse: it.sparse * thinner, ..it });
            let points = if matches.len() < FEWEST_MATCHES { &everywhere } else { &matches };
            set.scale = scale_of(points, set.share, QuerySizes { fences, ..sizes });
            sets.push(set);
        }
        (scale_of(&everywhere, 1.0, sizes), sets)
    }

    /// About how long all nearest lists are together.
    pub fn listed_neighbours(&self) -> u64 {
        if self.each_nearest.is_empty() {
            return self.single_nearest;
        }
        let (objects, stride) = (self.objects.members(), self.each_nearest.len().div_ceil(MOST_TRIED));
        let mut sampled = 0;
        for (focals, k) in self.each_nearest.values().step_by(stride) {
            sampled += k * objects.iter().filter(|object| focals.matches(&object.attrs)).count() as u64;
        }
        self.single_nearest + sampled * stride as u64 * self.objects.weight()
    }

    /// About how many objects all layers of a set hold.
    pub fn population_of(&self, set: &LayerSet) -> u64 {
        let matches = self.objects.members().into_iter().filter(|object| set.hash_of(&object.attrs).is_some());
        matches.count() as u64 * self.objects.weight()
    }
}
