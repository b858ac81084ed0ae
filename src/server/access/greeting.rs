//! Finds the token at the start of a connection or a datagram. Until it has been checked, nothing else is read.

use serde::Deserialize;
use std::io::ErrorKind;

/// How much a client may send before it has given a token.
pub(crate) const GREETING_BYTES: usize = 16 << 10;
const MAX_DEPTH: usize = 8;

#[derive(Debug, PartialEq)]
pub(crate) enum Greeting {
    Token(String),
    /// More bytes may yet make it one.
    Incomplete,
    Invalid,
}

#[derive(Deserialize)]
struct FirstRecord {
    op: String,
    token: String,
}

impl Greeting {
    pub fn is_msgpack(bytes: &[u8]) -> bool {
        matches!(bytes, [0x80..=0x8f | 0xde | 0xdf, ..])
    }

    /// Reads an `auth` record in JSON or MessagePack, and passes over what follows it.
    pub fn read(bytes: &[u8]) -> Greeting {
        let start = &bytes[..bytes.len().min(GREETING_BYTES)];
        let first = if Greeting::is_msgpack(start) { first_of_msgpack(start) } else { first_of_json(start) };
        match first {
            Ok(FirstRecord { op, token }) if op == "auth" => Greeting::Token(token),
            Err(Greeting::Incomplete) if start.len() < GREETING_BYTES => Greeting::Incomplete,
            _ => Greeting::Invalid,
        }
    }
}

fn first_of_json(bytes: &[u8]) -> Result<FirstRecord, Greeting> {
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let first = FirstRecord::deserialize(&mut serde_json::Deserializer::from_slice(text));
    first.map_err(|error| if error.is_eof() { Greeting::Incomplete } else { Greeting::Invalid })
}

fn first_of_msgpack(bytes: &[u8]) -> Result<FirstRecord, Greeting> {
    use rmp_serde::decode::Error::{InvalidDataRead, InvalidMarkerRead};
    let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes);
    deserializer.set_max_depth(MAX_DEPTH);
    FirstRecord::deserialize(&mut deserializer).map_err(|error| match error {
        InvalidDataRead(cause) | InvalidMarkerRead(cause) if cause.kind() == ErrorKind::UnexpectedEof => {
            Greeting::Incomplete
        }
        _ => Greeting::Invalid,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_token_is_found_however_its_bytes_arrive_and_only_in_the_first_record() {
        let auth = json!({"token": "sesame", "op": "auth"});
        for record in [format!("\n {auth:#}").into_bytes(), rmp_serde::to_vec_named(&auth).unwrap()] {
            for length in 0..record.len() {
                assert_eq!(Greeting::read(&record[..length]), Greeting::Incomplete, "{length}");
            }
            assert_eq!(Greeting::read(&[&record[..], b"PAR1"].concat()), Greeting::Token("sesame".into()));
            for before in [&b"PAR1"[..], b"\x1f\x8b", br#"{"op":"sync","token":""}"#, &[b' '; GREETING_BYTES]] {
                assert_eq!(Greeting::read(&[before, &record].concat()), Greeting::Invalid);
            }
        }
    }
}
