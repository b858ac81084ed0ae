//! GridPE: chooses the layout from the data, and tells it to the other PEs at the start of every epoch.

use super::layout::{EXPONENTS, LayerNames, Layout, MAX_SETS, combinations};
use super::sample::ObjectSample;
use crate::dssp::{
    AnyPe, DeviceLink, Epoch, Firing, InputPe, Message, Outbox, PartitionKey, PeKind, QueryChange, Role, ShardSetup,
    params,
};
use crate::model::{CompiledQuery, Focus, Form, Id, Span};
use hashbrown::HashMap;
use serde::{Deserialize, Deserializer, de};
use std::{cmp::Reverse, collections::BTreeMap, num::NonZeroU32, sync::Arc};

/// Filters that pin the same names get layers once they weigh this much.
const WORTH_LAYERS: i64 = 16;
/// Filing this many objects anew takes long, and for a new cell size much memory.
const LARGE_CROWD: u64 = 1 << 21;
/// Lists are dropped once there have been this many records for each object and query, and no search.
const QUIET_ROUNDS: u64 = 8;

pub(in crate::schemes) static GRID: PeKind = PeKind {
    name: "grid",
    role: Role::Server,
    keys: &[PartitionKey::SINGLE],
    needs: &["records"],
    accepts: &[<Arc<Epoch>>::STREAM],
    gives: &[<Arc<Layout>>::STREAM],
    honours: &[],
    is_active: |_| true,
    prepare: |table| {
        let params: Params = params(table)?;
        Ok(Box::new(move |setup| AnyPe::reading_input(GridPe::new(params, setup))))
    },
};

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Params {
    cell_size: CellSize,
    objects_per_cell: NonZeroU32,
    filter_layers: bool,
    /// Whether cells stop listing their objects while all queries stand still.
    lazy_lists: bool,
}

impl Default for Params {
    fn default() -> Params {
        let objects_per_cell = const { NonZeroU32::new(256).unwrap() };
        Params { cell_size: CellSize::Auto, objects_per_cell, filter_layers: true, lazy_lists: false }
    }
}

#[derive(Clone, Copy)]
enum CellSize {
    Auto,
    /// A power of two, or none for a single cell.
    Fixed(Option<i32>),
}

impl<'de> Deserialize<'de> for CellSize {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<CellSize, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(word) if word == "auto" => Ok(CellSize::Auto),
            toml::Value::String(word) if word == "none" => Ok(CellSize::Fixed(None)),
            toml::Value::Integer(side) if side > 0 => Ok(CellSize::Fixed(Some(exponent_of(side as f64)))),
            toml::Value::Float(side) if side > 0.0 => Ok(CellSize::Fixed(Some(exponent_of(side)))),
            other => Err(de::Error::custom(format!("expected \"auto\", \"none\" or a positive number, not {other}"))),
        }
    }
}

fn exponent_of(side: f64) -> i32 {
    (side.log2().round() as i32).clamp(*EXPONENTS.start(), *EXPONENTS.end())
}

/// How much the active filters would gain from layers for one set of names.
#[derive(Default)]
struct LayerDemand {
    weight: i64,
    /// How many filters allow each combination of values.
    combinations: HashMap<u64, i64>,
}

struct GridPe {
    params: Params,
    ttl: Option<Span>,
    is_input_split: bool,
    /// Lists are kept for more objects than this, however seldom the queries change.
    lazy_up_to: u64,
    layout: Arc<Layout>,
    sample: ObjectSample,
    demands: BTreeMap<Vec<Id>, LayerDemand>,
    /// Records so far, and the count at which the layout is next looked at.
    records: u64,
    next_review: u64,
    reviewed_population: u64,
    /// The active queries, and those of them that are not fences.
    queries: u64,
    unfixed_queries: u64,
    has_had_objects: bool,
    /// The count of records when a query last changed among objects.
    last_search: Option<u64>,
    layouts: Outbox<Arc<Layout>>,
}

impl InputPe for GridPe {
    fn fire(&mut self, epoch: &Arc<Epoch>, firing: &mut Firing) {
        self.sample.observe(epoch);
        self.records += epoch.rows().len() as u64;
        let mut urgent = self.sample.population() > 2 * self.reviewed_population;
        if self.params.filter_layers {
            for change in &epoch.changes {
                if let Some(old) = &change.old {
                    urgent |= self.count(old, -1);
                }
                if let Some(new) = &change.new {
                    urgent |= self.count(new, 1);
                }
            }
        }
        let lists_objects = self.needs_lists(epoch);
        if urgent || self.records >= self.next_review || lists_objects != self.layout.lists_objects {
            self.review(epoch, lists_objects);
        }
        self.layouts.broadcast(self.layout.clone());
        firing.send(&mut self.layouts);
    }
}

impl GridPe {
    fn new(params: Params, setup: &ShardSetup) -> GridPe {
        GridPe {
            params,
            ttl: setup.settings.ttl,
            is_input_split: setup.settings.is_input_split,
            // A server's clients would notice the pause in which a large crowd is filed.
            lazy_up_to: if matches!(setup.settings.link, DeviceLink::Sockets { .. }) { LARGE_CROWD } else { u64::MAX },
            layout: Arc::new(Layout::initial(setup.keys, setup.hosts)),
            sample: ObjectSample::new(if setup.settings.is_input_split { setup.hosts } else { 1 }),
            demands: BTreeMap::new(),
            records: 0,
            next_review: 0,
            reviewed_population: 0,
            queries: 0,
            unfixed_queries: 0,
            has_had_objects: false,
            last_search: None,
            layouts: setup.outbox(),
        }
    }

    /// Adds or takes away a query's filters. True if the layout now serves a demand badly.
    fn count(&mut self, query: &CompiledQuery, sign: i64) -> bool {
        let (focals, weight) = match (query.focus(), &query.form) {
            (Focus::Each(focals), _) => (Some(focals), 4),
            (_, Form::Nearest { .. }) => (None, 4),
            _ => (None, 1),
        };
        let mut grown = false;
        for filter in [query.filter()].into_iter().chain(focals).filter(|filter| filter.pinned().next().is_some()) {
            let names: Vec<Id> = filter.pinned().map(|(name, _)| name.clone()).collect();
            let Some(hashes) = combinations(filter, &names) else { continue };
            let demand = self.demands.entry(names.clone()).or_default();
            demand.weight += sign * weight;
            for hash in hashes {
                let count = demand.combinations.entry(hash).or_default();
                *count += sign;
                if *count == 0 {
                    demand.combinations.remove(&hash);
                }
            }
            grown |= demand.weight >= WORTH_LAYERS
                && match self.layout.sets.iter().find(|set| set.names == names) {
                    Some(set) => demand.coarser() > set.coarser + 1,
                    None => self.layout.sets.len() < MAX_SETS,
                };
            if demand.weight == 0 {
                self.demands.remove(&names);
            }
        }
        grown
    }

    /// Whether cells must list their objects in this epoch. Filling the lists again costs about a report from each
    /// object, so they are dropped only after many times that.
    fn needs_lists(&mut self, epoch: &Epoch) -> bool {
        for change in &epoch.changes {
            if let Some(new) = &change.new {
                self.queries += 1;
                self.unfixed_queries += u64::from(new.fence().is_none());
            }
            if let Some(old) = &change.old {
                self.queries -= 1;
                self.unfixed_queries -= u64::from(old.fence().is_none());
            }
        }
        // Another process may have objects that this one has never seen, but their rows are here.
        let first_object = epoch.rows().find(|&row| epoch.block.control(row).is_none()).unwrap_or(epoch.rows().end);
        let restores_objects = epoch.restored().is_some_and(|state| self.is_input_split || !state.objects.is_empty());
        let had_objects = self.has_had_objects || restores_objects;
        let searches = |change: &QueryChange| had_objects || epoch.steps[change.step].end as usize > first_object;
        self.has_had_objects = had_objects || first_object < epoch.rows().end;
        if self.unfixed_queries > 0 || epoch.backfill_quota.is_some() || epoch.changes.last().is_some_and(searches) {
            self.last_search = Some(self.records);
        }
        let population = self.sample.population();
        let is_quiet = |since: u64| self.records - since > QUIET_ROUNDS * (population + self.queries);
        let stays_lazy =
            !self.layout.lists_objects && self.last_search != Some(self.records) && population < self.lazy_up_to;
        let turns_lazy =
            self.params.lazy_lists && self.last_search.is_none_or(is_quiet) && population < self.lazy_up_to / 2;
        !(stays_lazy || turns_lazy)
    }

    fn review(&mut self, epoch: &Epoch, lists_objects: bool) {
        self.sample.refresh(epoch.steps[0].clock, self.ttl);
        let population = self.sample.population();
        self.reviewed_population = population;
        // A new layout costs about as much as one report from every object.
        self.next_review = self.records + (4 * population).max(self.records.min(1 << 16));

        let old = &self.layout;
        let exponent = match self.params.cell_size {
            CellSize::Fixed(exponent) => exponent,
            CellSize::Auto => {
                let best = self.sample.cell_side(self.params.objects_per_cell.get().into()).map(exponent_of);
                let slack = if population < LARGE_CROWD || !(lists_objects && old.lists_objects) { 1 } else { 4 };
                best.filter(|best| old.exponent.is_none_or(|now| (best - now).abs() > slack)).or(old.exponent)
            }
        };
        let mut demands: Vec<(&Vec<Id>, &LayerDemand)> = self.demands.iter().collect();
        let held = |names: &Vec<Id>| old.sets.iter().find(|set| set.names == *names);
        demands.retain(|(names, demand)| demand.weight >= WORTH_LAYERS || held(names).is_some());
        demands.sort_by_key(|(_, demand)| Reverse(demand.weight));
        demands.truncate(MAX_SETS);
        demands.sort_by_key(|(names, _)| *names);
        let set = |(names, demand): (&Vec<Id>, &LayerDemand)| {
            let kept = held(names).filter(|set| (set.coarser - demand.coarser()).abs() <= 1);
            kept.cloned().unwrap_or_else(|| LayerNames { names: names.clone(), coarser: demand.coarser() })
        };
        let sets: Vec<LayerNames> = demands.into_iter().map(set).collect();
        if exponent != old.exponent || sets != old.sets || lists_objects != old.lists_objects {
            self.layout = Arc::new(old.next(exponent, sets, lists_objects));
        }
    }
}

impl LayerDemand {
    /// Four times the combinations leave a quarter of the objects in each layer, so its cells double.
    fn coarser(&self) -> i32 {
        self.combinations.len().max(1).ilog(4) as i32
    }
}
