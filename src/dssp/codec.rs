//! Parcels as bytes, for hosts that share no memory. Only processes of one build read them.

use super::message::Batch;
use super::{Message, Parcel, Topology};
use serde::{Serialize, de::DeserializeOwned};
use std::any::Any;

type DecodeResult<T> = Result<T, rmp_serde::decode::Error>;

/// How the messages of one stream cross between processes.
pub(crate) struct Codec {
    stream: &'static str,
    encode: fn(&dyn Any, &mut Vec<u8>),
    decode: fn(&mut &[u8]) -> DecodeResult<Box<dyn Batch>>,
}

impl Codec {
    pub const fn of<M: Message + Serialize + DeserializeOwned>() -> Codec {
        Codec {
            stream: M::STREAM,
            encode: |batch, out| put(batch.downcast_ref::<Vec<M>>().expect("a stream carries one type"), out),
            decode: |bytes| Ok(Box::new(take::<Vec<M>>(bytes)?)),
        }
    }
}

/// Writes the length first, since a slice of known length decodes without copies.
fn put(value: &impl Serialize, out: &mut Vec<u8>) {
    let start = out.len() + 8;
    out.resize(start, 0);
    rmp_serde::encode::write(out, value).expect("a Vec takes any bytes");
    let length = (out.len() - start) as u64;
    out[start - 8..start].copy_from_slice(&length.to_le_bytes());
}

fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> DecodeResult<T> {
    let split = bytes
        .split_first_chunk()
        .and_then(|(length, rest)| rest.split_at_checked(u64::from_le_bytes(*length) as usize));
    let (value, rest) = split.ok_or(rmp_serde::decode::Error::OutOfRange)?;
    *bytes = rest;
    rmp_serde::from_slice(value)
}

/// The codec of each edge of a pipeline.
#[derive(Clone)]
pub(crate) struct Codecs(Vec<&'static Codec>);

impl Codecs {
    /// Fails with the first stream that has none.
    pub fn new(topology: &Topology, known: &'static [Codec]) -> Result<Codecs, &'static str> {
        let of_stream = |stream| known.iter().find(|codec| codec.stream == stream).ok_or(stream);
        topology.edges.iter().map(|edge| of_stream(edge.stream)).collect::<Result<_, _>>().map(Codecs)
    }

    pub fn encode(&self, Parcel { edge, sender, batches, wants_round, round }: &Parcel) -> Vec<u8> {
        let mut bytes = Vec::new();
        put(&(edge, sender, wants_round, round), &mut bytes);
        for batch in batches {
            (self.0[*edge].encode)(&**batch, &mut bytes);
        }
        bytes
    }

    pub fn decode(&self, mut bytes: &[u8]) -> DecodeResult<Parcel> {
        let (edge, sender, wants_round, round): (usize, _, _, _) = take(&mut bytes)?;
        let mut batches = Vec::new();
        while !bytes.is_empty() {
            batches.push((self.0[edge].decode)(&mut bytes)?);
        }
        Ok(Parcel { edge, sender, batches, wants_round, round })
    }
}
