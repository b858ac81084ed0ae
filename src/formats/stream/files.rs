//! Which files of a folder or an archive hold rows.

use crate::formats::options::Purpose;
use std::path::{Path, PathBuf};

/// The extensions, and the starts of names, of files that come with data and hold none.
const DOCUMENT_EXTENSIONS: &str = "md pdf htm html doc docx rtf png jpg jpeg gif svg xml xsl xsd qmd qml sld lyr dae";
const DOCUMENT_NAMES: [&str; 6] = ["readme", "license", "licence", "copying", "citation", "changelog"];
/// The files that belong to a Shapefile or a GeoPackage, and Hadoop's checksums.
const SIDECAR_EXTENSIONS: &str = "shx dbf prj cpg sbn sbx qix qpj gpkg-wal gpkg-shm crc";
/// Zones come with icons, styles and notes of any name, so only these are read as zones.
const ZONE_EXTENSIONS: &str = "shp gpkg kml kmz geojson json ndjson geojsonl csv tsv xlsx parquet geoparquet arrow zip";
/// Folders may lie this deep, which also ends a circle of links.
const MAX_DEPTH: usize = 32;

#[derive(PartialEq)]
pub(super) enum Kind {
    Rows,
    /// The user is told that it is passed over.
    Document,
    /// A part of another file, or something that a program keeps for itself.
    Hidden,
}

pub(super) fn kind_of(path: &str, purpose: Purpose) -> Kind {
    let name = path.rsplit(['/', '\\']).next().unwrap_or_default().to_lowercase();
    let bare = name.trim_end_matches(".gz").trim_end_matches(".zst");
    let extension = bare.rsplit_once('.').map_or("", |(_, extension)| extension);
    let is_among = |extensions: &str| extensions.split(' ').any(|known| known == extension);
    let first_word = name.split(|c: char| !c.is_alphabetic()).next().unwrap_or_default();
    // Spark marks a finished table with `_SUCCESS`, and Excel an open workbook with `~$`.
    let is_marker = name.starts_with('_') && extension.is_empty() || name.starts_with("~$") || name == "thumbs.db";
    if name.starts_with('.')
        || is_marker
        || is_among(SIDECAR_EXTENSIONS)
        || purpose == Purpose::Zones && !is_among(ZONE_EXTENSIONS)
    {
        Kind::Hidden
    } else if is_among(DOCUMENT_EXTENSIONS)
        || DOCUMENT_NAMES.contains(&first_word) && ["", "txt", "cff"].contains(&extension)
    {
        Kind::Document
    } else {
        Kind::Rows
    }
}

pub(super) fn has_no_zones() -> String {
    format!("it has no file of zones, whose name would end in one of {}", ZONE_EXTENSIONS.replace(' ', ", "))
}

/// The files in a folder and below it.
#[derive(Default)]
pub(crate) struct Folder {
    /// Those that hold rows, in order of their names.
    pub files: Vec<PathBuf>,
    /// The names of the documents that are passed over.
    pub documents: Vec<String>,
}

impl Folder {
    pub fn of_reports(path: &Path) -> Result<Folder, String> {
        Folder::list(path, Purpose::Reports)
    }

    pub(in crate::formats) fn list(path: &Path, purpose: Purpose) -> Result<Folder, String> {
        let mut folder = Folder::default();
        folder.add(path, purpose, 0)?;
        match purpose {
            _ if !folder.files.is_empty() => Ok(folder),
            Purpose::Zones => Err(has_no_zones()),
            Purpose::Reports => Err("it is a folder with no file of records".into()),
        }
    }

    fn add(&mut self, folder: &Path, purpose: Purpose, depth: usize) -> Result<(), String> {
        // These keep the files of earlier versions of a table, which would be read as well.
        if depth == MAX_DEPTH || folder.join("_delta_log").is_dir() {
            let cause = if depth == MAX_DEPTH {
                "lies too deep"
            } else {
                "is a Delta table; write its current rows as Parquet"
            };
            return Err(format!("{} {cause}", folder.display()));
        }
        let paths = std::fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<PathBuf> = paths.map_err(|error| format!("{}: {error}", folder.display()))?;
        paths.sort_unstable();
        for path in paths {
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            match kind_of(&name, purpose) {
                _ if path.is_dir() && (!name.starts_with(['.', '_']) || name.contains('=')) => {
                    self.add(&path, purpose, depth + 1)?
                }
                Kind::Rows if path.is_file() => self.files.push(path),
                Kind::Document => self.documents.push(name),
                _ => {}
            }
        }
        Ok(())
    }
}
