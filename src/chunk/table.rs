//! A build's distinct chunks, each known by a small number.

use std::ops::{Index, IndexMut};
use std::sync::Mutex;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::{ChunkHash, Shape};
use crate::sync::lock;

const SHARDS: usize = 64;

/// The number depends on how threads ran, so nothing that is written may depend on its value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ChunkId(u32);

impl ChunkId {
    /// Every id is below this.
    pub const LIMIT: u32 = 1 << 31;

    pub fn to_bits(self) -> u32 {
        self.0
    }

    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    fn split(self) -> (usize, usize) {
        (self.0 as usize % SHARDS, self.0 as usize / SHARDS)
    }
}

/// The ids have run out.
#[derive(Debug, thiserror::Error)]
#[error("one build can have at most 2^31 distinct chunks; build fewer images at a time")]
pub struct TooManyChunks;

#[derive(Default)]
struct Shard {
    chunks: Vec<(ChunkHash, Shape)>,
    lookup: HashTable<u32>,
}

/// Gives out ids, to many threads at once.
pub(crate) struct Interner {
    shards: [Mutex<Shard>; SHARDS],
}

impl Interner {
    pub fn new() -> Self {
        Self { shards: std::array::from_fn(|_| Mutex::default()) }
    }

    pub fn intern(&self, hash: ChunkHash, shape: Shape) -> Result<ChunkId, TooManyChunks> {
        let number = usize::from(hash.0[8]) % SHARDS;
        let Shard { chunks, lookup } = &mut *lock(&self.shards[number]);
        let hash_at = |&place: &u32| chunks[place as usize].0;
        let place = match lookup.entry(
            hash.prefix(),
            |place| hash_at(place) == hash,
            |place| hash_at(place).prefix(),
        ) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(free) => {
                let place = u32::try_from(chunks.len())
                    .ok()
                    .filter(|&place| place < ChunkId::LIMIT / SHARDS as u32)
                    .ok_or(TooManyChunks)?;
                free.insert(place);
                chunks.push((hash, shape));
                place
            }
        };
        Ok(ChunkId(place * SHARDS as u32 + number as u32))
    }

    pub fn get(&self, id: ChunkId) -> (ChunkHash, Shape) {
        let (shard, place) = id.split();
        lock(&self.shards[shard]).chunks[place]
    }

    /// Takes the chunks out, for reading without locks, and frees the lookup tables.
    pub fn freeze(&mut self) -> Chunks {
        Chunks { shards: std::array::from_fn(|shard| std::mem::take(&mut *lock(&self.shards[shard])).chunks) }
    }
}

/// What an [`Interner`] gathered.
pub(crate) struct Chunks {
    shards: [Vec<(ChunkHash, Shape)>; SHARDS],
}

impl Chunks {
    pub fn hash(&self, id: ChunkId) -> &ChunkHash {
        let (shard, place) = id.split();
        &self.shards[shard][place].0
    }

    pub fn shape(&self, id: ChunkId) -> Shape {
        let (shard, place) = id.split();
        self.shards[shard][place].1
    }

    /// A table with `value` for every chunk.
    pub fn map<T: Clone>(&self, value: T) -> ChunkMap<T> {
        ChunkMap(vec![value; self.shards.iter().map(Vec::len).max().unwrap_or(0) * SHARDS])
    }
}

/// A value for each chunk.
#[derive(Default)]
pub(crate) struct ChunkMap<T>(Vec<T>);

impl<T> Index<ChunkId> for ChunkMap<T> {
    type Output = T;

    fn index(&self, id: ChunkId) -> &T {
        &self.0[id.0 as usize]
    }
}

impl<T> IndexMut<ChunkId> for ChunkMap<T> {
    fn index_mut(&mut self, id: ChunkId) -> &mut T {
        &mut self.0[id.0 as usize]
    }
}
