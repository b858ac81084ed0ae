//! Unpacks the records of a batch, up to a limit.

use anyhow::{Context, ensure};
use kafka_protocol::records::Compression;
use std::io::Read;

/// Java's producers cut Snappy into blocks, after a header that begins so. The others write one bare block.
const XERIAL_MAGIC: &[u8] = b"\x82SNAPPY\0";
const XERIAL_HEADER: usize = 16;

/// Appends at most `limit` bytes to `out`. After an error, some may have been appended.
pub(super) fn unpack(compression: Compression, packed: &[u8], limit: usize, out: &mut Vec<u8>) -> anyhow::Result<()> {
    let too_large = || format!("it unpacks to more than {limit} bytes; see --max-step");
    let reader: &mut dyn Read = match compression {
        Compression::None => &mut &*packed,
        Compression::Gzip => &mut flate2::bufread::MultiGzDecoder::new(packed),
        Compression::Lz4 => &mut lz4_flex::frame::FrameDecoder::new(packed),
        Compression::Zstd => &mut zstd::Decoder::with_buffer(packed)?,
        Compression::Snappy => {
            let end = out.len() + limit;
            for block in snappy_blocks(packed)? {
                let (start, length) = (out.len(), snap::raw::decompress_len(block)?);
                ensure!(length <= end - start, too_large());
                out.resize(start + length, 0);
                snap::raw::Decoder::new().decompress(block, &mut out[start..])?;
            }
            return Ok(());
        }
    };
    let length = reader.take(limit as u64 + 1).read_to_end(out).with_context(|| format!("its {compression:?} data"))?;
    ensure!(length <= limit, too_large());
    Ok(())
}

fn snappy_blocks(packed: &[u8]) -> anyhow::Result<Vec<&[u8]>> {
    if !packed.starts_with(XERIAL_MAGIC) {
        return Ok(vec![packed]);
    }
    let cut_short = "its Snappy data is cut short";
    let (mut rest, mut blocks) = (packed.get(XERIAL_HEADER..).context(cut_short)?, Vec::new());
    while !rest.is_empty() {
        let (length, after) = rest.split_first_chunk().context(cut_short)?;
        let (block, after) = after.split_at_checked(u32::from_be_bytes(*length) as usize).context(cut_short)?;
        blocks.push(block);
        rest = after;
    }
    Ok(blocks)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    #[test]
    fn each_compression_is_unpacked_up_to_the_limit_and_no_further() {
        let text = b"position ".repeat(9000);
        let snappy = |text| snap::raw::Encoder::new().compress_vec(text).unwrap();
        let mut xerial = [XERIAL_MAGIC, &[0, 0, 0, 1, 0, 0, 0, 1]].concat();
        for block in text.chunks(32 << 10).map(snappy) {
            xerial.extend((block.len() as u32).to_be_bytes().into_iter().chain(block));
        }
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        let mut lz4 = lz4_flex::frame::FrameEncoder::new(Vec::new());
        gzip.write_all(&text).and(lz4.write_all(&text)).unwrap();
        for (compression, packed) in [
            (Compression::None, text.clone()),
            (Compression::Gzip, gzip.finish().unwrap()),
            (Compression::Lz4, lz4.finish().unwrap()),
            (Compression::Zstd, zstd::encode_all(&*text, 1).unwrap()),
            (Compression::Snappy, snappy(&text)),
            (Compression::Snappy, xerial),
        ] {
            let mut out = b"earlier".to_vec();
            unpack(compression, &packed, text.len(), &mut out).unwrap();
            assert!(out == [b"earlier", &*text].concat(), "{compression:?}");
            let refusal = unpack(compression, &packed, text.len() - 1, &mut out).unwrap_err();
            assert!(refusal.to_string().contains("unpacks to more"), "{compression:?}");
            let cut = unpack(compression, &packed[..packed.len() / 2], text.len(), &mut out);
            assert_eq!(cut.is_ok(), compression == Compression::None, "{compression:?}");
        }
    }
}
