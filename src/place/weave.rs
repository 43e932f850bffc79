//! Block addresses that the kernel reads rightly when a file is woven from several blobs.
//!
//! The kernel joins two reads whose block numbers touch without comparing their devices, and then
//! returns the wrong blob's bytes. So within a file, nothing may end at the block number where
//! something later starts in another blob. For plain files only neighbours count. For compressed
//! ones every pair does, because clusters that are cached drop out of a read.
//!
//! A weave is a list of chunks to which that rule applies. New chunks keep it by leaving padding
//! before them; of two borrowed chunks that break it, the later is stored again. The packed inode
//! keeps it by listing its clusters in falling order, so tails are in no weave.

use foldhash::{HashMap, HashSet};

use super::demand::Demand;
use super::set::Numbering;
use super::{Fleet, Lender, Location, Route, Routes};
use crate::chunk::{BlobLayout, ChunkId, Cluster, Form, Shape, Spot};

type Strand = (ChunkId, Location);

/// Calls `each` for every weave of the image that involves two blobs. Chunks that `route` cannot
/// find yet are left out.
fn for_each_weave(
    fleet: &Fleet<'_>,
    demand: &Demand,
    route: &Route<'_>,
    image: usize,
    mut each: impl FnMut(&[Strand]),
) {
    let crosses = |weave: &[Strand]| weave.iter().any(|strand| strand.1.blob != weave[0].1.blob);
    for &file in fleet.images[image].files.iter().filter(|&&file| demand.is_mixed[file as usize]) {
        let (mut previous, mut bodies) = (None, Vec::new());
        for chunk in fleet.files[file as usize].chunks() {
            let strand = route.locate(chunk).map(|location| (chunk, location));
            match fleet.chunks.shape(chunk).form() {
                Form::Body => bodies.extend(strand),
                Form::Tail => {}
                Form::Blocks => {
                    let pair = std::mem::replace(&mut previous, strand).zip(strand).map(<[Strand; 2]>::from);
                    pair.filter(|pair| crosses(pair)).into_iter().for_each(|pair| each(&pair));
                }
            }
        }
        if crosses(&bodies) {
            each(&bodies);
        }
    }
}

/// The block numbers at which the placed chunks of weaves start and end.
#[derive(Default)]
struct Edges {
    /// By weave and block: for each blob, the latest place in the weave that starts there.
    starts: HashMap<(u32, u32), Vec<(u32, u32)>>,
    /// The same, with the earliest place that ends there.
    ends: HashMap<(u32, u32), Vec<(u32, u32)>>,
}

/// A weave's number, and a place in it.
type Seat = (u32, u32);

impl Edges {
    fn collides(&self, (weave, place): Seat, blob: u32, (start, end): (u32, u32)) -> bool {
        let ends = self.ends.get(&(weave, start)).into_iter().flatten();
        let starts = self.starts.get(&(weave, end)).into_iter().flatten();
        ends.filter(|other| other.1 < place)
            .chain(starts.filter(|other| other.1 > place))
            .any(|other| other.0 != blob)
    }

    fn record(&mut self, (weave, place): Seat, blob: u32, (start, end): (u32, u32)) {
        let note = |known: &mut Vec<(u32, u32)>, pick: fn(u32, u32) -> u32| match known
            .iter_mut()
            .find(|k| k.0 == blob)
        {
            Some(same) => same.1 = pick(same.1, place),
            None => known.push((blob, place)),
        };
        note(self.starts.entry((weave, start)).or_default(), u32::max);
        note(self.ends.entry((weave, end)).or_default(), u32::min);
    }
}

/// The first and end block of each read that the kernel makes for a chunk.
fn reads(layout: &BlobLayout, item: u32, shape: Shape, block_size: u32) -> impl Iterator<Item = (u32, u32)> {
    let spot = layout.spots[item as usize];
    let plain = if let Spot::Blocks { start } = spot {
        Some((start, start + shape.len() as u32 / block_size))
    } else {
        None
    };
    plain.into_iter().chain(layout.clusters_at(spot).iter().map(|cluster| (cluster.start, cluster.end())))
}

/// The borrowed chunks of `image` that break the rule, each with its lender.
pub(super) fn borrowed_conflicts(
    fleet: &Fleet<'_>,
    demand: &Demand,
    lenders: &[Lender],
    routes: &Routes,
    image: usize,
) -> Vec<(ChunkId, u32)> {
    let (mut conflicts, mut refused) = (Vec::new(), HashSet::default());
    if routes.blobs_of(image).len() < 2 {
        return conflicts;
    }
    for_each_weave(fleet, demand, &routes.route(image), image, |weave| {
        let mut edges = Edges::default();
        for (&(chunk, Location { blob, item }), place) in weave.iter().zip(0..) {
            let layout = &lenders[blob as usize].layout;
            let reads = || reads(layout, item, fleet.chunks.shape(chunk), fleet.settings.block_size);
            if refused.contains(&chunk) {
                continue;
            } else if reads().any(|read| edges.collides((0, place), blob, read)) {
                refused.insert(chunk);
                conflicts.push((chunk, blob));
            } else {
                reads().for_each(|read| edges.record((0, place), blob, read));
            }
        }
    });
    conflicts
}

/// Gives the chunks of new blobs their addresses, as their sizes become known.
pub(crate) struct Allocator {
    /// For every blob, lenders included.
    layouts: Vec<BlobLayout>,
    /// The next free block of each.
    ends: Vec<u32>,
    seats: HashMap<Location, Vec<Seat>>,
    edges: Edges,
}

impl Allocator {
    pub(super) fn new(
        fleet: &Fleet<'_>,
        demand: &Demand,
        routes: &Routes,
        mut layouts: Vec<BlobLayout>,
        new_blobs: usize,
    ) -> Self {
        let lenders = layouts.len() as u32;
        let mut weaves = Numbering::new();
        for image in 0..fleet.images.len() {
            for_each_weave(fleet, demand, &routes.route(image), image, |weave| {
                if weave.iter().any(|strand| strand.1.blob >= lenders) {
                    weaves.number(&weave.to_vec());
                }
            });
        }
        let (mut seats, mut edges) = (HashMap::<Location, Vec<Seat>>::default(), Edges::default());
        for (weave, number) in weaves.values.iter().zip(0..) {
            for (&(chunk, location), place) in weave.iter().zip(0..) {
                match layouts.get(location.blob as usize) {
                    Some(layout) => {
                        reads(layout, location.item, fleet.chunks.shape(chunk), fleet.settings.block_size)
                            .for_each(|read| edges.record((number, place), location.blob, read))
                    }
                    None => seats.entry(location).or_default().push((number, place)),
                }
            }
        }
        layouts.resize_with(layouts.len() + new_blobs, BlobLayout::default);
        Self { ends: vec![0; layouts.len()], layouts, seats, edges }
    }

    /// Places a blob's next chunk, of plain blocks. Like the other two, it returns the first block,
    /// or `None` if the blob has no addresses left.
    pub fn blocks(&mut self, blob: u32, count: u32) -> Option<u32> {
        let start = self.find_room(blob, std::iter::once((0, count)), count)?;
        self.layouts[blob as usize].spots.push(Spot::Blocks { start });
        Some(start)
    }

    /// Places a blob's next chunk, given its clusters as counted from its own first block.
    pub fn body(&mut self, blob: u32, clusters: &[Cluster]) -> Option<u32> {
        let reads = clusters.iter().map(|cluster| (cluster.start, cluster.end()));
        let start = self.find_room(blob, reads, clusters.last().map_or(0, Cluster::end))?;
        let layout = &mut self.layouts[blob as usize];
        layout.spots.push(Spot::Body { first: layout.clusters.len() as u32, count: clusters.len() as u32 });
        layout
            .clusters
            .extend(clusters.iter().map(|cluster| Cluster { start: start + cluster.start, ..*cluster }));
        Some(start)
    }

    /// Places a blob's next chunks, which are tails of these shapes in one cluster.
    pub fn pack(&mut self, blob: u32, cluster: Cluster, tails: &[Shape]) -> Option<u32> {
        let start = self.find_room(blob, std::iter::empty(), cluster.blocks)?;
        let layout = &mut self.layouts[blob as usize];
        let mut offset = 0;
        for tail in tails {
            layout.spots.push(Spot::Tail { cluster: layout.clusters.len() as u32, offset });
            offset += tail.len() as u32;
        }
        layout.clusters.push(Cluster { start, ..cluster });
        Some(start)
    }

    fn find_room(
        &mut self,
        blob: u32,
        reads: impl Iterator<Item = (u32, u32)> + Clone,
        blocks: u32,
    ) -> Option<u32> {
        let item = self.layouts[blob as usize].spots.len() as u32;
        let seats = self.seats.remove(&Location { blob, item }).unwrap_or_default();
        let at = |start: u32| {
            let reads = reads.clone().map(move |(first, end)| (start + first, start + end));
            reads.flat_map(|read| seats.iter().map(move |&seat| (seat, read)))
        };
        let start = (self.ends[blob as usize]..u32::MAX - blocks)
            .find(|&start| !at(start).any(|(seat, read)| self.edges.collides(seat, blob, read)))?;
        at(start).for_each(|(seat, read)| self.edges.record(seat, blob, read));
        self.ends[blob as usize] = start + blocks;
        Some(start)
    }

    pub fn layout(&self, blob: u32) -> &BlobLayout {
        &self.layouts[blob as usize]
    }

    pub fn into_layouts(self) -> Vec<BlobLayout> {
        self.layouts
    }
}
