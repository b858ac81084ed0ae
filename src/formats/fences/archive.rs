//! Features from an Excel workbook, or from all the files of a zip archive, such as a KMZ or a zipped Shapefile.

use super::contents::{FileSource, read_contents, unpack};
use super::json::ValueReader;
use super::shapefile::add_shapefile;
use super::table::{add_table, rate_header};
use crate::formats::archive::{Archive, Member, Workbook};
use crate::formats::decoding::WholeFile;
use crate::formats::options::Format;
use crate::formats::stream::sniff;

/// The extensions of the files that are read. Any other is a Shapefile's part, an icon, or the like.
const ZONE_EXTENSIONS: [&str; 12] =
    ["shp", "kml", "geojson", "json", "ndjson", "geojsonl", "csv", "tsv", "xlsx", "parquet", "geoparquet", "arrow"];

pub(super) fn is_archive(bytes: &[u8]) -> bool {
    sniff(bytes, true) == Ok(Some(Format::Zip))
}

fn open(bytes: Vec<u8>, source: FileSource) -> Result<(WholeFile, Archive), String> {
    let file = WholeFile::in_memory(bytes);
    let archive = Archive::open(&file, source.budget.limits.at_once, source.budget)?;
    Ok((file, archive))
}

pub(super) fn add_archive(values: &mut ValueReader, bytes: Vec<u8>, source: FileSource) -> Result<(), String> {
    let (file, archive) = open(bytes, source)?;
    if archive.is_workbook()? {
        return add_workbook(values, &file, &archive, source);
    }
    let mut members: Vec<&Member> = archive.members.iter().collect();
    members.retain(|member| ZONE_EXTENSIONS.contains(&member.extension().as_str()));
    if members.is_empty() {
        return Err(format!("it has no file of zones, whose name would end in one of {}", ZONE_EXTENSIONS.join(", ")));
    }
    for member in &members {
        let first = values.features.list.len();
        add_member(values, &archive, member, source).map_err(|cause| format!("{}: {cause}", member.name))?;
        if members.len() > 1 {
            for feature in &mut values.features.list[first..] {
                feature.origin = format!("{}, {}", member.name, feature.origin);
            }
        }
    }
    Ok(())
}

fn add_member(values: &mut ValueReader, archive: &Archive, member: &Member, source: FileSource) -> Result<(), String> {
    let bytes = member.read()?;
    if member.extension() == "shp" {
        let sidecars = |extension: &str| {
            let name = format!("{}{extension}", &member.name[..member.name.len() - "shp".len()]);
            archive.members.iter().find(|other| other.name.eq_ignore_ascii_case(&name)).map(Member::read).transpose()
        };
        return add_shapefile(values, &bytes, &sidecars, source.input.text.encoding);
    }
    let bytes = unpack(bytes, source.budget)?;
    if !is_archive(&bytes) {
        return read_contents(bytes, values, FileSource { path: None, ..source });
    }
    let (file, inner) = open(bytes, source)?;
    if !inner.is_workbook()? {
        return Err("it is an archive within an archive; unpack it".into());
    }
    add_workbook(values, &file, &inner, source)
}

/// Without `--query-sheet`, it takes the first of the sheets that look most like zones. One workbook may hold the
/// positions too, so `--sheet` only breaks a tie.
fn add_workbook(
    values: &mut ValueReader,
    file: &WholeFile,
    archive: &Archive,
    source: FileSource,
) -> Result<(), String> {
    let space = values.decoder.rules.space;
    let mut book = Workbook::open(file, archive, source.budget)?;
    let candidates = match &source.options.query_sheet {
        Some(wanted) => vec![book.find_sheet("--query-sheet", wanted)?],
        None => book.sheets.clone(),
    };
    let mut best: Option<((u8, bool), String, String)> = None;
    for name in candidates {
        let text = book.sheet_as_csv(&name)?;
        let rating = (rate_header(&text, space), source.input.sheet.as_ref() == Some(&name));
        if best.as_ref().is_none_or(|(best_rating, ..)| rating > *best_rating) {
            best = Some((rating, name, text));
        }
    }
    let (_, name, text) = best.ok_or("it has no sheet")?;
    if let Some(note) = book.describe_choice("--query-sheet", &name).filter(|_| source.options.query_sheet.is_none()) {
        values.features.warnings.add("sheets", note);
    }
    add_table(values.features, &text, values.id_name, space)
}
