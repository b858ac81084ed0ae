//! The filters of the active queries, in classes that one set of layers can serve.

use crate::model::{CompiledQuery, Filter, Form, Id};
use crate::schemes::dis::bands::Bands;
use crate::schemes::dis::layers::{LayerSet, SetMask, combinations, pinned_names};
use crate::schemes::dis::step_join::joinable_reach;
use hashbrown::{HashMap, HashSet};
use std::collections::BTreeMap;

/// Filters get layers once they weigh this much. A fence weighs 1, and a query whose reach has no bound all of it.
pub(super) const WORTH_LAYERS: i64 = 16;
/// A report can well be tried against a few filters for focal objects, so those earn layers only together.
const FOCALS_WEIGHT: i64 = WORTH_LAYERS / 4;
/// Filters that pin the same names to more combinations than this share one set, whatever else they ask.
const FEW_COMBINATIONS: usize = 8;
/// More classes than this with the same names and bands share one set, in which the bands keep them apart.
const FEW_RANGES: usize = 2;

/// What a filter's layers are wanted for.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// A fence looks among their objects.
    Fence,
    /// A circle that moves with an object does.
    Circle,
    /// An `each` circle without filters does, unless steps are joined.
    JoinableCircle,
    /// A nearest query does.
    Nearest,
    /// They tell which `each` nearest queries an object is a focal of. They need not be filled for that.
    Focals,
}

pub(super) const PURPOSES: usize = 5;

/// How many filters there are for each [`Purpose`].
type Users = [i64; PURPOSES];

/// What the filters of a class have in common.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct ClassKey {
    /// The names that they pin to values.
    names: Vec<Id>,
    bands: Option<Bands>,
    likeness: u64,
}

/// Filters that pin the same names, and are otherwise alike.
struct Class {
    /// Each of them implies this. It is never narrowed.
    hull: Filter,
    users: Users,
    weight: i64,
    /// How many of them allow each combination of values.
    combinations: HashMap<u64, i64>,
}

#[derive(Default)]
pub(super) struct Demand {
    /// How many filters there are, also empty ones, that are not those of fences.
    others: i64,
    unfiltered: Users,
    classes: BTreeMap<ClassKey, Class>,
}

/// The sets that are needed for each [`Purpose`].
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Needs {
    pub sets: [SetMask; PURPOSES],
    /// Whether some filters that are worth layers have none.
    pub lacks_layers: bool,
}

impl std::ops::Index<Purpose> for Needs {
    type Output = SetMask;

    fn index(&self, purpose: Purpose) -> &SetMask {
        &self.sets[purpose as usize]
    }
}

impl Demand {
    /// Adds a query's filters, or with a `sign` of -1 takes them away. True if the needs may have changed.
    #[inline]
    pub fn count(&mut self, query: &CompiledQuery, sign: i64) -> bool {
        let focals = query.options().each.as_ref();
        let (purpose, weight) = match query.form {
            Form::Fence(_) => (Purpose::Fence, 1),
            Form::Circle { .. } if focals.is_none() => (Purpose::Circle, WORTH_LAYERS / 4),
            Form::Circle { .. } if joinable_reach(query).is_some() => (Purpose::JoinableCircle, WORTH_LAYERS),
            Form::Circle { .. } => (Purpose::Circle, WORTH_LAYERS),
            Form::Nearest { .. } => (Purpose::Nearest, WORTH_LAYERS),
        };
        let mut has_changed = self.count_filter(query.filter(), purpose, weight, sign);
        if let Some(focals) = focals {
            // An object that moves looks for the focal objects around it, but only in a range query.
            let (purpose, weight) =
                if query.is_nearest() { (Purpose::Focals, FOCALS_WEIGHT) } else { (purpose, weight) };
            has_changed |= self.count_filter(focals, purpose, weight, sign);
        }
        has_changed
    }

    fn count_filter(&mut self, filter: &Filter, purpose: Purpose, weight: i64, sign: i64) -> bool {
        self.others += sign * i64::from(!matches!(purpose, Purpose::Fence));
        let count = |users: &mut Users| {
            let count = &mut users[purpose as usize];
            *count += sign;
            *count <= 1
        };
        if filter.is_empty() {
            return count(&mut self.unfiltered);
        }
        let key = ClassKey { names: pinned_names(filter), bands: Bands::suiting(filter), likeness: filter.likeness() };
        let hashes = combinations(filter, &key.names).unwrap_or_default();
        let class = self.classes.entry(key.clone()).or_insert_with(|| Class {
            hull: filter.clone(),
            users: Users::default(),
            weight: 0,
            combinations: HashMap::new(),
        });
        let mut has_changed = count(&mut class.users) || class.weight <= WORTH_LAYERS;
        if !filter.implies(&class.hull) {
            class.hull.widen_to(filter);
            has_changed = true;
        }
        class.weight += sign * weight;
        for hash in hashes {
            let count = class.combinations.entry(hash).or_default();
            *count += sign;
            if *count == 0 {
                class.combinations.remove(&hash);
            }
        }
        if class.weight == 0 {
            self.classes.remove(&key);
        }
        has_changed
    }

    /// The sets that would be worth having, the heaviest first. They have no scale or share yet.
    pub fn candidates(&self) -> Vec<LayerSet> {
        let classes: Vec<(&ClassKey, &Class)> = self.classes.iter().collect();
        let mut weighed = Vec::new();
        for same_names in classes.chunk_by(|a, b| a.0.names == b.0.names) {
            let mut all = same_names.iter().flat_map(|(_, class)| class.combinations.keys());
            let mut distinct = HashSet::new();
            if all.any(|hash| distinct.insert(hash) && distinct.len() > FEW_COMBINATIONS) {
                weighed.push(set_for(same_names));
                continue;
            }
            for same_bands in same_names.chunk_by(|a, b| a.0.bands == b.0.bands) {
                let are_many = same_bands[0].0.bands.is_some() && same_bands.len() > FEW_RANGES;
                weighed.extend(same_bands.chunks(if are_many { same_bands.len() } else { 1 }).map(set_for));
            }
        }
        weighed.retain(|&(weight, _)| weight >= WORTH_LAYERS);
        weighed.sort_by_key(|(weight, _)| -weight);
        weighed.into_iter().map(|(_, set)| set).collect()
    }

    /// Which of some sets the queries need. Those that none serves need layer 0. The masks say which sets may be used
    /// for each purpose.
    pub fn needs(&self, sets: &[LayerSet], allowed: [SetMask; PURPOSES]) -> Needs {
        let mut needs = Needs::default();
        let mut unserved = 0;
        for (purpose, (allowed, mask)) in allowed.into_iter().zip(&mut needs.sets).enumerate() {
            let is_used = |users: Users| users[purpose] > 0;
            if is_used(self.unfiltered) {
                mask.add(0);
            }
            for (key, class) in self.classes.iter().filter(|(_, class)| is_used(class.users)) {
                let serves = |(number, set): &(usize, &LayerSet)| {
                    allowed.has(*number)
                        && set.names.iter().all(|name| key.names.contains(name))
                        && (set.bands.is_none() || set.bands == key.bands)
                        && class.hull.implies(&set.within)
                };
                let best = (1..).zip(sets).filter(serves).min_by(|a, b| a.1.share.total_cmp(&b.1.share));
                mask.add(best.map_or(0, |(number, _)| number));
                unserved += if best.is_none() { class.weight } else { 0 };
            }
        }
        needs.lacks_layers = unserved >= WORTH_LAYERS;
        needs
    }

    pub fn has_other_than_fences(&self) -> bool {
        self.others > 0
    }

    /// The number of classes, by which [`needs`](Self::needs) takes time.
    pub fn classes(&self) -> usize {
        self.classes.len()
    }
}

/// One set that serves some classes with the same names, after their weight.
fn set_for(classes: &[(&ClassKey, &Class)]) -> (i64, LayerSet) {
    let (ClassKey { names, bands, .. }, first) = classes[0];
    let (mut within, mut weight) = (first.hull.clone(), first.weight);
    for (_, class) in &classes[1..] {
        within.widen_to(&class.hull);
        weight += class.weight;
    }
    let bands = bands.clone().filter(|_| classes.iter().all(|(key, _)| key.bands == *bands));
    (weight, LayerSet { names: names.clone(), bands, within, scale: None, share: 0.0 })
}
