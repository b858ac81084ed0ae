//! The extension module `rangewatch._engine`. Tables come and go through Arrow's C stream interface, and are not copied.

mod plain;

use arrow_array::ffi_stream::{FFI_ArrowArrayStream, RecordBatchStreamReader};
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyCapsule};
use rangewatch::cli::embedded::{Answer, Batches, Call, Interrupter, Keyword, Positions, Queries, Remark};
use std::ffi::{CStr, OsString};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, PoisonError};
use std::{path::PathBuf, thread, time::Duration};

const STREAM: &CStr = c"arrow_array_stream";
/// Python's signal handlers are given a turn this often.
const SIGNAL_PERIOD: Duration = Duration::from_millis(50);
/// A call that was interrupted is waited for this long. One that waits for a pipe is left to end by itself.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(FromPyObject)]
enum KeywordValue {
    Truth(bool),
    Text(OsString),
}

/// A table that can be taken once, by any library that knows the Arrow PyCapsule interface.
#[pyclass(frozen, module = "rangewatch._engine")]
struct Stream(Mutex<Option<Batches>>);

#[pymethods]
impl Stream {
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        // The interface lets a producer keep its own schema.
        drop(requested_schema);
        let batches = self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        let batches = batches.ok_or_else(|| PyValueError::new_err("the table has been taken already"))?;
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(batches), STREAM)
    }
}

fn import_table(table: &Bound<PyAny>) -> PyResult<Batches> {
    let capsule = table.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
    let stream = capsule.pointer_checked(Some(STREAM))?;
    // SAFETY: by the interface, a capsule of this name holds an ArrowArrayStream, which its consumer may move out.
    let reader = unsafe { RecordBatchStreamReader::from_raw(stream.as_ptr().cast()) };
    Ok(Box::new(reader.map_err(|error| PyValueError::new_err(format!("the table cannot be read: {error}")))?))
}

/// Runs the call on a thread of its own, and waits for that without the GIL.
fn run(py: Python, call: Call) -> PyResult<Answer> {
    let (interrupter, (sender, mut receiver)) = (Interrupter::default(), mpsc::channel());
    let of_call = interrupter.clone();
    thread::Builder::new().name("rangewatch".into()).spawn(move || drop(sender.send(call.run(&of_call))))?;
    let mut wait = |limit| {
        let receiver = &mut receiver;
        py.detach(move || receiver.recv_timeout(limit))
    };
    loop {
        match wait(SIGNAL_PERIOD) {
            Ok(answer) => return Ok(answer),
            Err(RecvTimeoutError::Disconnected) => return Err(PyRuntimeError::new_err("internal error in rangewatch")),
            Err(RecvTimeoutError::Timeout) => py.check_signals().inspect_err(|_| {
                interrupter.interrupt();
                drop(wait(PATIENCE));
            })?,
        }
    }
}

/// Gives a table or else an error, and the warnings. `positions` is a list of paths or a table. `queries` is a list of
/// paths, or the bytes of a file.
#[pyfunction]
fn call(
    command: String,
    positions: &Bound<PyAny>,
    queries: &Bound<PyAny>,
    keywords: Vec<(String, KeywordValue)>,
) -> PyResult<(Option<Stream>, Option<String>, Vec<String>)> {
    let py = positions.py();
    let positions = match positions.hasattr("__arrow_c_stream__")? {
        true => Positions::Table(import_table(positions)?),
        false => Positions::Paths(positions.extract()?),
    };
    let queries = match queries.cast::<PyBytes>() {
        Ok(bytes) => Queries::Bytes(bytes.as_bytes().to_vec()),
        Err(_) => Queries::Paths(queries.extract::<Vec<PathBuf>>()?),
    };
    let keywords = keywords.into_iter().map(|(name, value)| match value {
        KeywordValue::Truth(truth) => (name, Keyword::Truth(truth)),
        KeywordValue::Text(text) => (name, Keyword::Text(text)),
    });
    let Answer { table, remarks } = run(py, Call { command, positions, queries, keywords: keywords.collect() })?;
    let warnings = remarks.into_iter().filter(|(remark, _)| *remark != Remark::Summary).map(|(_, text)| text).collect();
    Ok(match table {
        Ok(batches) => (Some(Stream(Mutex::new(Some(batches)))), None, warnings),
        Err(error) => (None, Some(error), warnings),
    })
}

/// Runs the `rangewatch` command, and gives its exit code. `program` are the words that would start it again.
#[pyfunction]
fn main(py: Python, program: Vec<OsString>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| rangewatch::cli::main(program, arguments))
}

#[pymodule]
mod _engine {
    #[pymodule_export]
    use super::{Stream, call, main, plain::plain_line};
}
