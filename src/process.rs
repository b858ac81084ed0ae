//! What every command needs of the process: stderr, memory, threads for the network, and signals.

use crate::logging;
use futures_util::{Stream, stream};
use std::io::{self, Write};
use std::{ffi::OsString, fmt::Display, process::Command, sync::OnceLock};

/// Writes a note on stderr: as it is, or as a line of the log once that has been started.
///
/// Unlike `eprintln!`, it survives a stderr that is closed.
pub(crate) fn say(line: impl Display) {
    if logging::is_started() {
        logging::log_note(&line.to_string());
    } else {
        let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
    }
}

/// The words that start this command, where it runs within another program such as Python.
static PROGRAM: OnceLock<Vec<OsString>> = OnceLock::new();

pub(crate) fn set_program(words: Vec<OsString>) {
    PROGRAM.get_or_init(|| words);
}

/// Another process of this command.
pub(crate) fn own_command() -> io::Result<Command> {
    let Some((program, arguments)) = PROGRAM.get().and_then(|words| words.split_first()) else {
        return std::env::current_exe().map(Command::new);
    };
    let mut command = Command::new(program);
    command.args(arguments);
    Ok(command)
}

/// Makes the allocator keep freed blocks of up to 8 MB, for a command that goes through many of them and then ends.
///
/// By default glibc gives the memory of each epoch back to the system, which must then zero it for the next. It raises
/// its thresholds for that to fit the largest block that has been freed so far. Other allocators take no notice.
pub(crate) fn keep_freed_blocks() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(8 << 20)));
}

pub(crate) fn runtime(threads: usize) -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread().worker_threads(threads).thread_name("network").enable_all().build()
}

/// Resolves on SIGTERM or Ctrl-C. The handlers are in place once this returns, before the future is first polled.
#[cfg(unix)]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Has an item for each SIGHUP from now on.
#[cfg(unix)]
pub(crate) fn hangups() -> io::Result<impl Stream<Item = ()>> {
    let mut signal = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?;
    Ok(stream::poll_fn(move |context| signal.poll_recv(context)))
}

#[cfg(windows)]
pub(crate) fn hangups() -> io::Result<impl Stream<Item = ()>> {
    Ok(stream::pending())
}

#[cfg(windows)]
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { interrupt.recv().await.unwrap_or_default() })
}
