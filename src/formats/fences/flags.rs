//! The flags that say how files of queries are read. They are also the parameters of `POST /v1/queries`.

use serde::{Deserialize, Deserializer, de};

// Clap would take a doc comment here for a command's description.
#[derive(Clone, Debug, Default, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct QueryFileOptions {
    /// The property or column that holds the id of each fence
    #[arg(long, value_name = "PROP")]
    pub query_id: Option<String>,
    /// The radius of each point or line in a file of fences that has none, in metres or plane units
    #[arg(long, value_name = "M", value_parser = parse_radius)]
    #[serde(deserialize_with = "deserialize_radius")]
    pub radius: Option<f64>,
    /// The properties or columns of each fence that its events repeat as "meta", or "all"
    #[arg(long, value_name = "NAME,…")]
    pub query_meta: Option<String>,
    /// The sheet of an Excel workbook of fences, or the layer of a GeoPackage, by name or by number from 1 [default: the first that has fences]
    #[arg(long, value_name = "NAME")]
    pub query_sheet: Option<String>,
}

impl QueryFileOptions {
    /// The flags that were given, for a note when there is no file to apply them to.
    pub fn given(&self) -> Vec<&'static str> {
        let flags = [
            ("--query-id", self.query_id.is_some()),
            ("--radius", self.radius.is_some()),
            ("--query-meta", self.query_meta.is_some()),
            ("--query-sheet", self.query_sheet.is_some()),
        ];
        flags.into_iter().filter(|(_, is_given)| *is_given).map(|(flag, _)| flag).collect()
    }
}

fn parse_radius(text: &str) -> Result<f64, String> {
    match text.parse() {
        Ok(radius) if (0.0..f64::INFINITY).contains(&radius) => Ok(radius),
        _ => Err("expected a number of 0 or more, with no unit or separator, such as 1500".into()),
    }
}

fn deserialize_radius<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<f64>, D::Error> {
    parse_radius(&String::deserialize(deserializer)?).map(Some).map_err(de::Error::custom)
}
