//! Makes queries of the features of a fence file of any kind.

use super::feature::{Feature, Features, FileKind, quote};
use super::flags::QueryFileOptions;
use super::ids::{TakenIds, choose_ids, suggest_id_property, take_named_ids};
use super::meta::{missing_name, read_meta};
use super::quantity::QuantityReader;
use super::query_options::read_options;
use super::shapes::read_shapes;
use super::warnings::Warnings;
use crate::model::{Block, CompiledQuery, Id, Query, RecordRules, Time};
use hashbrown::HashMap;
use serde_json::{Map, Value as Json};
use std::sync::Arc;

/// A feature that has a shape.
struct Part<'a> {
    feature: &'a Feature,
    /// Its place among the file's features, from 1. It is the id of one that has no other.
    number: usize,
    shapes: Vec<Query>,
    options: Map<String, Json>,
    meta: Map<String, Json>,
}

/// All parts that share an id. They become one query.
struct Fence<'a> {
    id: Id,
    parts: Vec<Part<'a>>,
}

pub(super) struct FenceSet<'a> {
    pub options: &'a QueryFileOptions,
    pub rules: RecordRules,
    pub taken: &'a TakenIds,
    /// It goes before the numbers of unnamed features, if those are taken.
    pub file_stem: &'a str,
}

impl FenceSet<'_> {
    /// Appends the queries to a block, and gives the warnings and the errors.
    pub fn compile(&self, mut features: Features, block: &mut Block) -> (Warnings, Vec<String>) {
        let mut errors = Vec::new();
        for feature in features.list.iter_mut().filter(|it| features.layers.len() > 1 && it.layer > 0) {
            feature.origin = format!("{}, {}", features.layers[feature.layer - 1], feature.origin);
        }
        let mut with_shapes: Vec<_> = features.list.iter_mut().filter(|it| !it.is_skipped_row()).collect();
        match &self.options.query_id {
            Some(name) => take_named_ids(&mut with_shapes, name),
            None => choose_ids(&mut with_shapes, self.taken),
        }
        if let (Some(name), [first, ..]) = (&self.options.query_id, &features.list[..])
            && matches!(first.file_kind, FileKind::Table { .. })
            && first.find(&[name]).is_none()
        {
            return (features.warnings, vec![format!("it has no column {name:?}, which --query-id names")]);
        }
        let mut reader = QuantityReader::new(&features.list, self.rules.space, features.warnings);
        let parts = self.read_parts(&features.list, &mut reader, &mut errors);
        let mut warnings = reader.warnings;
        if let Some(name) = self.options.query_meta.as_ref().and_then(|names| missing_name(&features.list, names)) {
            warnings.add_once("missing meta", format!("no fence has {}, which --query-meta names", quote(name)));
        }
        for fence in self.group_by_id(parts, &mut warnings) {
            fence.warn_of_merging(&mut warnings);
            match fence.compile(&self.rules, &mut warnings) {
                Ok(query) => {
                    if let Some(warning) = query.warning(self.rules.space) {
                        warnings.add("long edges", warning);
                    }
                    block.push_query(query, Time::NONE);
                }
                Err(error) => errors.push(error),
            }
        }
        (warnings, errors)
    }

    fn read_parts<'f>(
        &self,
        features: &'f [Feature],
        reader: &mut QuantityReader,
        errors: &mut Vec<String>,
    ) -> Vec<Part<'f>> {
        let (mut parts, mut skipped) = (Vec::new(), Vec::new());
        for (index, feature) in features.iter().enumerate() {
            match self.read_part(feature, index + 1, reader) {
                Ok(Some(part)) => parts.push(part),
                Ok(None) => skipped.push(feature),
                Err(cause) => errors.push(format!("{}: {cause}", feature.origin)),
            }
        }
        if let Some(first) = skipped.first() {
            let (count, total, origin) = (skipped.len(), features.len(), &first.origin);
            let has_points = skipped.iter().any(|feature| !feature.shapes.is_empty());
            let hint = if has_points { "; --radius gives points and lines one" } else { "" };
            let message = format!(
                "skipped {count} of {total} features, which are neither areas nor points or lines with a radius; \
                 the first is {origin}{hint}"
            );
            reader.warnings.add_once("skipped features", message);
        }
        parts
    }

    /// Gives `None` if the feature is skipped. It then need not have the property of `--query-id`.
    fn read_part<'f>(
        &self,
        feature: &'f Feature,
        number: usize,
        reader: &mut QuantityReader,
    ) -> Result<Option<Part<'f>>, String> {
        if let Some(fault) = &feature.fault {
            return Err(fault.clone());
        }
        let shapes = read_shapes(feature, self.options.radius, reader)?;
        if shapes.is_empty() {
            return Ok(None);
        }
        // A table's header has been checked for the column, and a cell of it may be empty.
        if let Some(name) = &self.options.query_id
            && feature.id.is_none()
            && !matches!(feature.file_kind, FileKind::Table { .. })
        {
            return Err(format!("it has no property {name:?}, which --query-id names"));
        }
        let meta = self.options.query_meta.as_ref().map(|names| read_meta(feature, names)).unwrap_or_default();
        Ok(Some(Part { feature, number, shapes, options: read_options(feature, reader), meta }))
    }

    fn group_by_id<'f>(&self, parts: Vec<Part<'f>>, warnings: &mut Warnings) -> Vec<Fence<'f>> {
        let unnamed = parts.iter().filter(|part| part.feature.id.is_none());
        let (features, numbers): (Vec<&Feature>, Vec<usize>) = unnamed.map(|part| (part.feature, part.number)).unzip();
        if self.options.query_id.is_none()
            && let Some(suggestion) = suggest_id_property(&features)
        {
            warnings.add_once("the id property", suggestion);
        }
        let prefix = self.taken.free_prefix(self.file_stem, &numbers);
        if !prefix.is_empty() {
            let example = quote(&format!("{prefix}{}", numbers[0]));
            let message =
                format!("its unnamed fences get ids such as {example}, since other queries have their numbers");
            warnings.add_once("taken numbers", message);
        }

        let mut fences: Vec<Fence> = Vec::new();
        let mut index_by_id = HashMap::new();
        for part in parts {
            let id = Id::from(part.feature.id.clone().unwrap_or_else(|| format!("{prefix}{}", part.number)));
            let index = *index_by_id.entry(id.clone()).or_insert(fences.len());
            if index == fences.len() {
                fences.push(Fence { id, parts: Vec::new() });
            }
            fences[index].parts.push(part);
        }
        fences
    }
}

impl Fence<'_> {
    /// In GeoJSON a shared id is the way to make a union. Anywhere else it is as likely to be a slip.
    fn warn_of_merging(&self, warnings: &mut Warnings) {
        let [first, second, ..] = &self.parts[..] else { return };
        if self.parts.iter().all(|part| part.feature.file_kind == FileKind::GeoJson && part.feature.id.is_some()) {
            return;
        }
        let (count, id) = (self.parts.len(), quote(self.id.as_str()));
        let message = format!(
            "{}: {id} is also the id of {}, so {count} places become one query; to keep them apart, rename them or \
             give --query-id",
            second.feature.origin, first.feature.origin
        );
        warnings.add("places that share an id", message);
    }

    fn compile(&self, rules: &RecordRules, warnings: &mut Warnings) -> Result<Arc<CompiledQuery>, String> {
        let origin = &self.parts[0].feature.origin;
        let mut options = self.shared_options(warnings)?;
        // Where the parts differ, the first one's value counts.
        let meta: Map<String, Json> = self.parts.iter().rev().flat_map(|part| part.meta.clone()).collect();
        if !meta.is_empty() && !options.contains_key("meta") {
            options.insert("meta".into(), meta.into());
        }
        let options: Query = serde_json::from_value(options.into()).map_err(|error| format!("{origin}: {error}"))?;
        let shapes = self.parts.iter().flat_map(|part| part.shapes.iter().cloned()).collect();
        let Query { rect, center, radius, geometry, lines, union, .. } = union_of(shapes);
        let query = Query { rect, center, radius, geometry, lines, union, ..options };
        rules.query(self.id.clone(), query).map_err(|cause| format!("{}: {cause}", self.origin_of_fault(rules)))
    }

    /// A query has one value for each option, so its parts must agree.
    fn shared_options(&self, warnings: &mut Warnings) -> Result<Map<String, Json>, String> {
        let id = quote(self.id.as_str());
        let mut shared = Map::new();
        for part in &self.parts {
            for (name, value) in &part.options {
                if shared.insert(name.clone(), value.clone()).is_some() {
                    continue;
                }
                let origin = &part.feature.origin;
                for other in &self.parts {
                    if let Some(other_value) = other.options.get(name).filter(|other_value| *other_value != value) {
                        return Err(format!(
                            "{}: query {id} has {name:?} {other_value} here, but {value} at {origin}; make them agree, \
                             or give the parts ids of their own",
                            other.feature.origin
                        ));
                    }
                }
                if let Some(other) = self.parts.iter().find(|other| !other.options.contains_key(name)) {
                    let message = format!(
                        "{}: this part of query {id} has no {name:?}, and gets that of {origin}",
                        other.feature.origin
                    );
                    warnings.add("options that only some parts have", message);
                }
            }
        }
        Ok(shared)
    }

    /// Where to look when the query is refused: at the first part whose own shape is bad, and at its columns.
    fn origin_of_fault(&self, rules: &RecordRules) -> String {
        let is_bad = |shape: &Query| CompiledQuery::new(self.id.clone(), shape.clone(), rules.space).is_err();
        let Some(Part { feature, .. }) = self.parts.iter().find(|part| part.shapes.iter().any(is_bad)) else {
            return self.parts[0].feature.origin.clone();
        };
        let labels: Vec<String> =
            feature.shape_properties.iter().map(|&index| feature.label(&feature.properties[index])).collect();
        if labels.is_empty() { feature.origin.clone() } else { format!("{}: {}", feature.origin, labels.join(" and ")) }
    }
}

fn union_of(mut shapes: Vec<Query>) -> Query {
    if shapes.iter().all(|shape| shape.geometry.is_some() && shape.radius.is_none()) {
        let polygons = shapes.into_iter().flat_map(|shape| shape.geometry).flatten().collect();
        Query { geometry: Some(polygons), ..Query::default() }
    } else if shapes.len() == 1 {
        shapes.remove(0)
    } else {
        Query::union(shapes)
    }
}
