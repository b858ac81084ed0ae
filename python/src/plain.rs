//! Records as lines of JSON, where they hold only built-in values. Python's own encoder takes ten times as long.

use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString};
use serde::ser::{Error, Serialize, SerializeMap, Serializer};

/// A value that holds itself is left to Python, which says so.
const MAX_DEPTH: u8 = 16;

struct Plain<'py> {
    value: Bound<'py, PyAny>,
    depth: u8,
}

impl Serialize for Plain<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let Plain { value, depth } = self;
        let inner = |value| Plain { value, depth: depth + 1 };
        if let Ok(text) = value.cast_exact::<PyString>() {
            out.serialize_str(text.to_str().map_err(Error::custom)?)
        } else if let Some(number) = value.cast::<PyFloat>().ok().map(|it| it.value()).filter(|it| it.is_finite()) {
            out.serialize_f64(number)
        } else if value.is_exact_instance_of::<PyInt>() {
            out.serialize_i64(value.extract().map_err(Error::custom)?)
        } else if let Ok(truth) = value.cast_exact::<PyBool>() {
            out.serialize_bool(truth.is_true())
        } else if value.is_none() {
            out.serialize_none()
        } else if let Some(entries) = value.cast_exact::<PyDict>().ok().filter(|_| *depth < MAX_DEPTH) {
            let mut map = out.serialize_map(None)?;
            for (key, value) in entries {
                let key = key.cast_exact::<PyString>().map_err(Error::custom)?;
                map.serialize_entry(key.to_str().map_err(Error::custom)?, &inner(value))?;
            }
            map.end()
        } else if let Some(items) = value.cast_exact::<PyList>().ok().filter(|_| *depth < MAX_DEPTH) {
            out.collect_seq(items.iter().map(inner))
        } else {
            Err(Error::custom("it is not plain"))
        }
    }
}

/// `None` if the record holds anything else.
#[pyfunction]
pub fn plain_line(record: Bound<PyAny>) -> Option<Bound<PyBytes>> {
    let py = record.py();
    let mut line = serde_json::to_vec(&Plain { value: record, depth: 0 }).ok()?;
    line.push(b'\n');
    Some(PyBytes::new(py, &line))
}
