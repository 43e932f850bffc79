//! The order of chunks in new blobs, cut into batches of work.

use std::cmp::Reverse;
use std::ops::Range;

use super::Fleet;
use super::group::Group;
use crate::chunk::{ChunkId, ChunkMap, Form, pack_capacity};

/// A batch is read and checked while it is still in a core's cache.
const BATCH_BYTES: usize = 512 << 10;
/// How many packs of a blob take tails at once. More fill better, but scatter a folder's files.
const OPEN_PACKS: usize = 4;

/// Bytes of a file, which may run past its end into the zeros of its last block.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Span {
    pub file: u32,
    pub len: u32,
    pub offset: u64,
}

/// Consecutive chunks of a new blob. If they are tails, they are one pack.
#[derive(Debug)]
pub(crate) struct Batch {
    pub blob: u32,
    /// Places in the blob's list of chunks.
    pub items: Range<u32>,
    /// Where to read those chunks' bytes.
    pub spans: Vec<Span>,
    /// Batches of one lane come blob by blob. Different lanes can be written at the same time.
    pub lane: usize,
}

impl Batch {
    /// Fixed, not the number of threads: the order of batches decides where padding goes.
    pub const LANES: usize = 8;

    pub fn len(&self) -> usize {
        self.spans.iter().map(|span| span.len as usize).sum()
    }
}

#[derive(Default)]
struct Draft {
    chunks: Vec<ChunkId>,
    spans: Vec<Span>,
    bytes: usize,
}

impl Draft {
    fn push(&mut self, chunk: ChunkId, span: Span) {
        self.chunks.push(chunk);
        self.bytes += span.len as usize;
        match self.spans.last_mut() {
            Some(last) if last.file == span.file && last.offset + u64::from(last.len) == span.offset => {
                last.len += span.len;
            }
            _ => self.spans.push(span),
        }
    }
}

/// Adds to the first of the last `open` drafts that has room, or else to a new one.
fn add(drafts: &mut Vec<Draft>, open: usize, capacity: usize, chunk: ChunkId, span: Span) {
    let mut recent = drafts.len().saturating_sub(open)..drafts.len();
    let place =
        recent.find(|&place| drafts[place].bytes + span.len as usize <= capacity).unwrap_or_else(|| {
            drafts.push(Draft::default());
            drafts.len() - 1
        });
    drafts[place].push(chunk, span);
}

/// Returns each blob's chunks, and the batches. `first_blob` is the number of the first new blob.
pub(super) fn fill(
    fleet: &Fleet<'_>,
    blobs: &[Group],
    mut group_of: ChunkMap<u32>,
    first_blob: usize,
) -> (Vec<Vec<ChunkId>>, Vec<Batch>) {
    let mut homes: Vec<Vec<usize>> = Vec::new();
    for (blob, group) in blobs.iter().enumerate() {
        for &member in &group.members {
            homes.resize(homes.len().max(member as usize + 1), Vec::new());
            // A group that was copied for privacy's sake can meet its copy again.
            if homes[member as usize].last() != Some(&blob) {
                homes[member as usize].push(blob);
            }
        }
    }

    // Each blob is its packs, then everything else.
    let mut drafts: Vec<[Vec<Draft>; 2]> = blobs.iter().map(|_| Default::default()).collect();
    for (recipe, file) in fleet.files.iter().zip(0..) {
        for (chunk, offset) in recipe.offsets(fleet.chunks, fleet.settings.block_size) {
            let group = std::mem::replace(&mut group_of[chunk], super::demand::UNUSED);
            for &blob in homes.get(group as usize).into_iter().flatten() {
                let (shape, [packs, rest]) = (fleet.chunks.shape(chunk), &mut drafts[blob]);
                let span = Span { file, len: shape.len() as u32, offset };
                match shape.form() {
                    Form::Tail => add(
                        packs,
                        OPEN_PACKS,
                        pack_capacity(fleet.settings.cluster_size as usize),
                        chunk,
                        span,
                    ),
                    Form::Blocks | Form::Body => add(rest, 1, BATCH_BYTES, chunk, span),
                }
            }
        }
    }

    let lanes = assign_lanes(blobs);
    let mut lane_bytes = [0u64; Batch::LANES];
    let (mut chunk_lists, mut batches) = (Vec::new(), Vec::new());
    for ((drafts, lane), blob) in drafts.into_iter().zip(lanes).zip(first_blob as u32..) {
        let mut chunks = Vec::with_capacity(drafts.iter().flatten().map(|draft| draft.chunks.len()).sum());
        for draft in drafts.into_iter().flatten() {
            let items = chunks.len() as u32..(chunks.len() + draft.chunks.len()) as u32;
            chunks.extend(draft.chunks);
            batches.push((lane_bytes[lane], Batch { blob, items, spans: draft.spans, lane }));
            lane_bytes[lane] += draft.bytes as u64;
        }
        chunk_lists.push(chunks);
    }
    // Each lane goes at a pace that lets all finish together, so none is left to run alone.
    batches.sort_by_key(|(before, batch)| (u128::from(*before) << 32) / u128::from(lane_bytes[batch.lane]));
    (chunk_lists, batches.into_iter().map(|(_, batch)| batch).collect())
}

/// Largest blob first, each to the emptiest lane.
fn assign_lanes(blobs: &[Group]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..blobs.len()).collect();
    order.sort_by_key(|&blob| Reverse(blobs[blob].bytes));
    let (mut lanes, mut loads) = (vec![0; blobs.len()], [0u64; Batch::LANES]);
    for blob in order {
        lanes[blob] = (0..Batch::LANES).min_by_key(|&lane| loads[lane]).unwrap_or(0);
        loads[lanes[blob]] += blobs[blob].bytes;
    }
    lanes
}
