//! Which copy of a chunk each image reads. A chunk can be in several blobs.

use foldhash::{HashMap, HashSet};

use super::{Fleet, Lender};
use crate::chunk::{ChunkId, ChunkMap};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Location {
    pub blob: u32,
    /// A place among the spots of that blob's layout.
    pub item: u32,
}

impl Location {
    const NONE: Self = Self { blob: u32::MAX, item: 0 };
}

pub(crate) struct Routes {
    first: ChunkMap<Location>,
    others: HashMap<ChunkId, Vec<Location>>,
    lenders: u32,
    blobs: u32,
    images: Vec<Choice>,
}

#[derive(Clone, Default)]
pub(super) struct Choice {
    /// The image reads a chunk from the first of these that has it.
    pub blobs: Vec<u32>,
    /// Chunks that it must not borrow, though it could.
    pub refused: HashSet<ChunkId>,
}

impl Routes {
    pub(super) fn new(fleet: &Fleet<'_>, lenders: &[Lender]) -> Self {
        let mut routes = Self {
            first: fleet.chunks.map(Location::NONE),
            others: HashMap::default(),
            lenders: lenders.len() as u32,
            blobs: 0,
            images: vec![Choice::default(); fleet.images.len()],
        };
        lenders.iter().for_each(|lender| routes.add_blob(&lender.chunks, std::iter::empty()));
        routes
    }

    pub(super) fn add_blob(&mut self, chunks: &[ChunkId], images: impl Iterator<Item = usize>) {
        let blob = self.blobs;
        self.blobs += 1;
        images.for_each(|image| self.images[image].blobs.push(blob));
        for (&chunk, item) in chunks.iter().zip(0..) {
            match &mut self.first[chunk] {
                first @ &mut Location::NONE => *first = Location { blob, item },
                _ => self.others.entry(chunk).or_default().push(Location { blob, item }),
            }
        }
    }

    pub(super) fn choice(&self, image: usize) -> &Choice {
        &self.images[image]
    }

    pub(super) fn choice_mut(&mut self, image: usize) -> &mut Choice {
        &mut self.images[image]
    }

    pub fn blobs_of(&self, image: usize) -> &[u32] {
        &self.images[image].blobs
    }

    pub(super) fn copies(&self, chunk: ChunkId) -> impl Iterator<Item = Location> {
        let first = Some(self.first[chunk]).filter(|&first| first != Location::NONE);
        first.into_iter().chain(self.others.get(&chunk).into_iter().flatten().copied())
    }

    pub fn route(&self, image: usize) -> Route<'_> {
        let mut ranks = vec![None; self.blobs as usize];
        for (&blob, rank) in self.images[image].blobs.iter().zip(0..) {
            ranks[blob as usize] = Some(rank);
        }
        Route { routes: self, refused: &self.images[image].refused, ranks }
    }
}

/// One image's view of the blobs.
pub(crate) struct Route<'a> {
    routes: &'a Routes,
    refused: &'a HashSet<ChunkId>,
    ranks: Vec<Option<u16>>,
}

impl Route<'_> {
    /// Once placement is done, this finds every chunk of the image.
    pub fn locate(&self, chunk: ChunkId) -> Option<Location> {
        let from = if self.refused.contains(&chunk) { self.routes.lenders } else { 0 };
        let ranked =
            |copy: Location| Some((self.ranks[copy.blob as usize]?, copy)).filter(|_| copy.blob >= from);
        self.routes.copies(chunk).filter_map(ranked).min_by_key(|&(rank, _)| rank).map(|(_, copy)| copy)
    }
}
