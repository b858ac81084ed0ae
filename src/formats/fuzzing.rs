//! What the fuzzer in `fuzz/` calls. Any bytes must give records or an error, and never a panic.

use super::{Context, Delivery, Framer, InputOptions, Limits, QueryFileOptions, QueryFileReader};
use crate::model::{Abilities, Block};

/// The first byte chooses the parser, and the size of the pieces in which the rest arrives.
pub fn read_anything(bytes: &[u8]) {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    let (options, context) = (InputOptions::default(), Context::new(None, Abilities::default()));
    match choice % 8 {
        0 | 1 => {
            let flags = QueryFileOptions { query_meta: Some("all".into()), ..QueryFileOptions::default() };
            QueryFileReader::new(&flags, &options, &context).read_upload(bytes.to_vec(), Vec::new());
        }
        #[cfg(feature = "archives")]
        2 => super::fences::read_any_dbf(bytes),
        #[cfg(feature = "columnar")]
        3 => drop(super::fields::read_wkb(bytes)),
        4 | 5 => read_positions(
            Framer::for_sender(None, Delivery::Message, Limits::SERVER, &options, &context),
            bytes,
            usize::MAX,
        ),
        _ => {
            let framer = Framer::for_sender(None, Delivery::Live, Limits::SERVER, &options, &context);
            read_positions(framer, bytes, 1 + usize::from(choice));
        }
    }
}

fn read_positions(mut framer: Framer, bytes: &[u8], piece_size: usize) {
    for piece in bytes.chunks(piece_size).map(Some).chain([None]) {
        match piece {
            Some(piece) => framer.push(piece),
            None => framer.finish(),
        }
        loop {
            match framer.next_chunk() {
                Ok(Some(chunk)) => drop(chunk.decode(&mut Block::default())),
                Ok(None) => break,
                Err(_) => return,
            }
        }
    }
}

#[test]
fn the_seeds_and_findings_of_the_fuzzer_are_read_without_a_panic() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/seeds")).unwrap();
    let files: Vec<Vec<u8>> = folder.map(|entry| std::fs::read(entry.unwrap().path()).unwrap()).collect();
    assert!(files.len() > 10);
    for bytes in files {
        read_anything(&bytes);
    }
}
