//! The lines of the OwnTracks Recorder's `.rec` files: a date, a tab, a label, a tab, and the message.

/// The message of such a line. `None` for any other line.
pub(crate) fn recorded_json(line: &[u8]) -> Option<&[u8]> {
    if !line.first()?.is_ascii_digit() {
        return None;
    }
    let mut parts = line.splitn(3, |&byte| byte == b'\t');
    let (date, _label, message) = (parts.next()?, parts.next()?, parts.next()?);
    (date.len() == "2025-03-03T08:00:00Z".len() && date.ends_with(b"Z") && message.starts_with(b"{")).then_some(message)
}
