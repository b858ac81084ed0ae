//! What the fuzzer in `fuzz/` calls. Any bytes must give records or an error, and never a panic, nor far more
//! records than they could honestly hold.

use super::{Context, Delivery, Framer, InputOptions, Limits, QueryFileOptions, QueryFileReader};
use crate::model::{Abilities, Block};

/// The first byte chooses the parser, and the size of the pieces in which the rest arrives.
pub fn read_anything(bytes: &[u8]) {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    let (options, context) =
        (InputOptions::default(), Context { default_attrs: None, ..Context::new(None, Abilities::default()) });
    match choice % 8 {
        #[cfg(feature = "columnar")]
        _ if choice >= 0xf0 => {
            if let Some(table) = table_of_size(bytes) {
                read_anything(&[&[choice & 7], &table[..]].concat());
            }
        }
        0 | 1 => {
            let flags = QueryFileOptions { query_meta: Some("all".into()), ..QueryFileOptions::default() };
            QueryFileReader::new(&flags, &options, &context).read_upload(bytes.to_vec(), Vec::new());
        }
        #[cfg(feature = "archives")]
        2 => drop(
            super::layers::Dbf::open(bytes, None)
                .map(|dbf| dbf.rows.iter().filter(|row| dbf.cells(row).is_ok()).count()),
        ),
        3 => drop((crate::gis::read_wkb(bytes), crate::gis::Crs::new(String::from_utf8_lossy(bytes)).converter())),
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
    let mut room = (512 << 20) + 512 * bytes.len();
    for piece in bytes.chunks(piece_size).map(Some).chain([None]) {
        match piece {
            Some(piece) => framer.push(piece),
            None => framer.finish(),
        }
        loop {
            match framer.next_chunk() {
                Ok(Some(chunk)) => {
                    let mut block = Block::default();
                    chunk.decode(&mut block);
                    room = room.checked_sub(block.footprint()).expect("the rows expand past their bound");
                }
                Ok(None) => break,
                Err(_) => return,
            }
        }
    }
}

/// Mutation alone seldom keeps a table well-formed while it grows. So here the bytes choose only its format, how deep a
/// column is nested, and how many rows repeat a text of what length.
#[cfg(feature = "columnar")]
fn table_of_size(bytes: &[u8]) -> Option<Vec<u8>> {
    use arrow_array::{
        ArrayRef, DictionaryArray, Float64Array, RecordBatch, StringArray, StructArray, types::Int8Type,
    };
    use std::sync::Arc;
    let &[format, depth, rows, length] = bytes.first_chunk()?;
    let (rows, length) = (usize::from(rows).pow(2), usize::from(length).pow(2));
    let text = Arc::new(StringArray::from(vec!["x".repeat(length)]));
    let mut note: ArrayRef = Arc::new(DictionaryArray::<Int8Type>::new(vec![0; rows].into(), text));
    for _ in 0..depth / 3 {
        note = Arc::new(StructArray::try_from(vec![("inner", note)]).ok()?);
    }
    let ones: ArrayRef = Arc::new(Float64Array::from(vec![1.0; rows]));
    let columns = [("id", ones.clone()), ("lon", ones.clone()), ("lat", ones), ("note", note)];
    let (batch, mut file) = (RecordBatch::try_from_iter(columns).ok()?, Vec::new());
    // The writers recurse, and their frames are large.
    let write = || -> anyhow::Result<()> {
        fn write_all(mut writer: impl arrow_array::RecordBatchWriter, batch: &RecordBatch) -> anyhow::Result<()> {
            writer.write(batch)?;
            Ok(writer.close()?)
        }
        match format % 3 {
            0 => write_all(parquet::arrow::ArrowWriter::try_new(&mut file, batch.schema(), None)?, &batch),
            1 => write_all(arrow_ipc::writer::FileWriter::try_new(&mut file, &batch.schema())?, &batch),
            _ => write_all(arrow_ipc::writer::StreamWriter::try_new(&mut file, &batch.schema())?, &batch),
        }
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(64 << 20).spawn_scoped(scope, write).ok()?.join().ok()?.ok()
    })?;
    Some(file)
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
