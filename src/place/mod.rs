//! Which chunk goes in which blob. Pure: nothing here reads or writes.
//!
//! Each image first borrows what it can from old blobs. The chunks that are left are grouped by the
//! images that need them, groups are merged until the limits hold, and each group becomes a blob.

mod batch;
mod borrow;
mod demand;
mod group;
mod route;
mod set;
mod weave;

pub(crate) use batch::Batch;
pub(crate) use route::{Location, Route, Routes};
pub(crate) use weave::Allocator;

use crate::chunk::{BlobLayout, ChunkId, Chunks, Recipe};
use crate::settings::Settings;

/// The images of one build that are to be written.
pub(crate) struct Fleet<'a> {
    pub settings: &'a Settings,
    pub chunks: &'a Chunks,
    /// The order of the files is the order of their data in blobs.
    pub files: &'a [&'a Recipe],
    pub images: Vec<Wants<'a>>,
}

pub(crate) struct Wants<'a> {
    /// Places in [`Fleet::files`].
    pub files: &'a [u32],
    pub private: bool,
    pub max_devices: usize,
}

/// An old blob that holds some of the fleet's chunks.
pub(crate) struct Lender {
    /// Those chunks, each once.
    pub chunks: Vec<ChunkId>,
    /// A spot for each of them.
    pub layout: BlobLayout,
    /// The plain bytes of all that it holds.
    pub chunk_bytes: u64,
    /// A private image has it.
    pub is_private: bool,
    /// Every image that has it uses all of it.
    pub is_wholly_used: bool,
}

/// Blobs are numbered with the lenders first, then the new ones.
pub(crate) struct Placement {
    pub routes: Routes,
    /// The chunks of each new blob, in order.
    pub new_blobs: Vec<Vec<ChunkId>>,
    /// The work of writing them, in the order in which `allocator` must see it.
    pub batches: Vec<Batch>,
    pub allocator: Allocator,
}

/// The result depends on the order of the files, images and lenders, and on nothing else.
pub(crate) fn place(fleet: &Fleet<'_>, lenders: Vec<Lender>) -> Placement {
    let mut routes = Routes::new(fleet, &lenders);
    let mut demand = demand::Demand::new(fleet, &routes);
    borrow::borrow(fleet, &lenders, &demand, &mut routes);

    let (groups, group_of) = demand.groups(fleet, &routes);
    let slots =
        (0..fleet.images.len()).map(|image| fleet.images[image].max_devices - routes.blobs_of(image).len());
    let blobs = group::merge(fleet, groups, slots.collect(), &demand.image_bytes());
    let (new_blobs, batches) = batch::fill(fleet, &blobs, group_of, lenders.len());
    for (blob, chunks) in blobs.iter().zip(&new_blobs) {
        routes.add_blob(chunks, blob.images.iter());
    }

    let layouts = lenders.into_iter().map(|lender| lender.layout).collect();
    let allocator = Allocator::new(fleet, &demand, &routes, layouts, new_blobs.len());
    Placement { routes, new_blobs, batches, allocator }
}

#[cfg(test)]
mod tests;
