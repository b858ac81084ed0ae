//! How a PE's state is divided among its shards.

/// With at most this many shards, a set of them is one word.
pub(crate) const MAX_SHARDS: usize = 64;

/// What a PE's state is partitioned by, as pipeline files name it. A scheme may add keys of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PartitionKey(&'static str);

impl PartitionKey {
    /// The PE is not partitioned. It has one instance, on the first host.
    pub const SINGLE: PartitionKey = PartitionKey("single");
    pub const OBJECT: PartitionKey = PartitionKey("object");
    pub const QUERY: PartitionKey = PartitionKey("query");

    pub const fn named(name: &'static str) -> PartitionKey {
        PartitionKey(name)
    }

    pub fn name(self) -> &'static str {
        self.0
    }
}

/// The shard that owns a hash. Shards own contiguous ranges, so their sorted outputs join in the same
/// order however many there are.
#[inline]
pub(crate) fn shard_of(hash: u32, shards: usize) -> usize {
    ((u64::from(hash) * shards as u64) >> 32) as usize
}

/// A set of shards.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ShardSet(pub u64);

impl ShardSet {
    #[inline]
    pub fn one(shard: usize) -> ShardSet {
        ShardSet(1 << shard)
    }

    pub fn all(count: usize) -> ShardSet {
        ShardSet(u64::MAX >> (MAX_SHARDS - count))
    }

    #[inline]
    pub fn with(self, others: ShardSet) -> ShardSet {
        ShardSet(self.0 | others.0)
    }

    #[inline]
    pub fn has(self, shard: usize) -> bool {
        self.0 >> shard & 1 == 1
    }

    pub fn without(self, others: ShardSet) -> ShardSet {
        ShardSet(self.0 & !others.0)
    }
}
