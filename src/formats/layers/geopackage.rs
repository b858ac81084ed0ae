//! The layers of a GeoPackage, which is an SQLite database.

use super::Sidecars;
use crate::formats::archive::choose_sheets;
use crate::formats::decoding::{DecodeSettings, Items, Room, WholeFile, damaged};
use crate::formats::fields::TypedCell;
use crate::formats::options::Purpose;
use crate::formats::roles::Finding;
use crate::formats::rows::Table;
use crate::gis::Crs;
use rusqlite::{Connection, MAIN_DB, config::DbConfig, limits::Limit, types::ValueRef};
use std::{collections::VecDeque, io::Read, sync::Arc};

const KIND: &str = "GeoPackage";
/// A stranger's schema may hold any computation, so SQLite may take only so many steps for each byte of the file.
const STEPS_PER_BYTE: u64 = 16;
const MAX_LAYERS: usize = 1024;

/// For zones it reads all layers, and for reports the first of points.
pub(crate) fn read_geopackage(
    file: &WholeFile,
    sidecars: &Sidecars,
    settings: &DecodeSettings,
) -> Result<VecDeque<Items>, String> {
    let DecodeSettings { options, budget, .. } = settings;
    if sidecars("gpkg-wal")?.is_some_and(|log| !log.is_empty()) {
        return Err("its latest edits lie in the .gpkg-wal beside it; close the program that has it open".into());
    }
    let room = budget.room(options.purpose);
    room.take(file.size())?;
    let database = open(file).map_err(|error| damaged(KIND, error))?;
    let names =
        layer_names(&database).map_err(|_| "it is an SQLite file, but no GeoPackage; export its table as CSV")?;
    let mut chosen = choose_sheets(&names, options)?;
    let mut layers = VecDeque::new();
    if options.purpose == Purpose::Reports
        && let [first, others @ ..] = chosen
        && !others.is_empty()
    {
        let finding = Finding::Sheet { read: first.clone(), others: others.into(), flag: "--sheet" };
        layers.push_back(Items { findings: vec![finding], ..Items::default() });
        chosen = &chosen[..1];
    }
    for name in chosen {
        let items = read_layer(&database, name, &room)
            .map_err(|error| room.check(0).err().unwrap_or_else(|| damaged(KIND, error)))?;
        layers.push_back(Items { member: (chosen.len() > 1).then(|| name.clone()), ..items });
    }
    Ok(layers)
}

fn open(file: &WholeFile) -> anyhow::Result<Connection> {
    // A database in memory cannot have a write-ahead log, and these two bytes would ask for one.
    let bytes = file.at(0).take(18).chain(&[1, 1][..]).chain(file.at(20));
    let mut database = Connection::open_in_memory()?;
    database.deserialize_read_exact(MAIN_DB, bytes, file.size() as usize, true)?;
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA, false)?;
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_VIEW, false)?;
    database.set_limit(Limit::SQLITE_LIMIT_LENGTH, file.size().min(1 << 30) as i32)?;
    let mut steps_left = file.size() * STEPS_PER_BYTE;
    let is_spent = move || {
        steps_left = steps_left.saturating_sub(1000);
        steps_left == 0
    };
    database.progress_handler(1000, Some(is_spent))?;
    Ok(database)
}

/// Those of points come first.
fn layer_names(database: &Connection) -> rusqlite::Result<Vec<String>> {
    let mut names =
        database.prepare("SELECT table_name FROM gpkg_geometry_columns ORDER BY geometry_type_name != 'POINT'")?;
    names.query_map([], |row| row.get(0))?.take(MAX_LAYERS).collect()
}

fn read_layer(database: &Connection, layer: &str, room: &Room) -> anyhow::Result<Items> {
    let (column, definition): (String, String) = database.query_row(
        "SELECT column_name, CASE WHEN definition != 'undefined' THEN definition WHEN upper(organization) = 'EPSG' \
         THEN 'EPSG:' || organization_coordsys_id ELSE '' END FROM gpkg_geometry_columns JOIN gpkg_spatial_ref_sys \
         USING (srs_id) WHERE table_name = ?",
        [layer],
        |row| row.try_into(),
    )?;
    // Every layer must have a key of whole numbers, which only numbers its rows.
    let quoted = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    let mut columns =
        database.prepare("SELECT name FROM pragma_table_info(?) WHERE NOT (pk AND lower(name) != 'id')")?;
    let names: Vec<String> = columns.query_map([layer], |row| row.get(0))?.collect::<Result<_, _>>()?;
    let geometry = names.iter().position(|name| name.eq_ignore_ascii_case(&column));
    let list: Vec<String> = names.iter().map(|name| quoted(name)).collect();
    let table = Arc::new(Table { geometry: geometry.map(|field| (field, Crs::new(definition))), ..Table::new(names) });

    let mut statement = database.prepare(&format!("SELECT {} FROM {}", list.join(","), quoted(layer)))?;
    let (mut rows, mut items) = (statement.query([])?, Items::default());
    while let Some(row) = rows.next()? {
        let cell = |field: usize| {
            Ok(match row.get_ref(field)? {
                ValueRef::Null => TypedCell::Null,
                ValueRef::Integer(number) => TypedCell::Integer(number),
                ValueRef::Real(number) => TypedCell::Float(number),
                ValueRef::Text(text) => TypedCell::Text(str::from_utf8(text)?.trim().to_owned().into()),
                ValueRef::Blob(blob) if geometry == Some(field) => {
                    TypedCell::Bytes(without_header(blob).to_vec().into())
                }
                ValueRef::Blob(_) => TypedCell::Absent,
            })
        };
        let cells = (0..list.len()).map(cell).collect::<anyhow::Result<_>>()?;
        items.hold(items.records.len() as u64 + 1, &table, cells, room).map_err(anyhow::Error::msg)?;
    }
    Ok(items)
}

/// A geometry is well-known binary after eight bytes and an envelope, whose size the flags give.
fn without_header(blob: &[u8]) -> &[u8] {
    let envelope = blob.get(3).and_then(|flags| [0, 32, 48, 48, 64].get(usize::from(flags >> 1 & 7)));
    envelope.and_then(|bytes| blob.get(8 + bytes..)).unwrap_or(blob)
}
