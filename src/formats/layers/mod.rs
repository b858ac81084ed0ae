//! The formats of GIS programs, whose rows each have a geometry.

#[cfg(feature = "archives")]
mod dbf;
#[cfg(feature = "archives")]
mod geopackage;
mod kml;
#[cfg(feature = "archives")]
mod shapefile;

#[cfg(feature = "archives")]
pub(super) use self::shapefile::read_shapefile;
#[cfg(all(feature = "archives", any(test, fuzzing)))]
pub(super) use dbf::Dbf;
#[cfg(feature = "archives")]
pub(super) use geopackage::read_geopackage;
pub(super) use kml::read_kml;

/// Gives the file that lies beside an input, and has its name with another extension, if there is one.
pub(super) type Sidecars = std::sync::Arc<dyn Fn(&str) -> Result<Option<Vec<u8>>, String> + Send + Sync>;
