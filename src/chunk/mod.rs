//! Cutting, hashing and compressing. Nothing here touches a file.

mod cut;
mod encode;
mod hash;
mod lanes;
mod list;
mod lz4;
mod probe;
mod recipe;
mod table;

pub(crate) use cut::Cutter;
pub(crate) use encode::{EncodeError, Encoder, pack_capacity};
pub(crate) use hash::{ChunkHash, Form, Shape, is_zero};
pub(crate) use lanes::hash_blocks;
pub(crate) use list::{BlobLayout, ChunkList, Cluster, Spot};
pub(crate) use probe::prefers_blocks;
pub(crate) use recipe::{Piece, Recipe, RecipeBuilder};
pub(crate) use table::{ChunkId, ChunkMap, Chunks, Interner, TooManyChunks};

/// The block size of compressed images.
const BLOCK: usize = crate::settings::COMPRESSED_BLOCK_SIZE as usize;
