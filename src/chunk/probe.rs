//! Cheap looks at data that say whether, and where, it will compress.

use std::ops::Range;

use super::{BLOCK, is_zero};

/// The bytes that a window must save beyond its remainder, so that zstd manages what LZ4 did.
const MARGIN: usize = 128;

/// A part of `chunk` that starts at a whole block, and that compresses well enough to drop the
/// remainder of the chunk's length over whole blocks.
///
/// Stored extents are exactly a block and compressed ones must shrink, so a chunk of any other
/// length can be laid out only if it has such a window. The window is at most `cluster_size`.
pub(super) fn slack_window(chunk: &[u8], cluster_size: usize, scratch: &mut Vec<u8>) -> Option<Range<usize>> {
    let (blocks, remainder) = (chunk.len() / BLOCK, chunk.len() % BLOCK);
    let widest = blocks.min(cluster_size / BLOCK - 1).min(8);
    if widest == 0 {
        return None;
    }
    // Most data passes at the first, small window.
    let windows =
        [(0, widest.min(2))].into_iter().chain((0..=blocks - widest).step_by(widest).map(|at| (at, widest)));
    windows
        .map(|(first, width)| first * BLOCK..(first + width) * BLOCK + remainder)
        .find(|window| lz4_len(&chunk[window.clone()], scratch) + remainder + MARGIN <= window.len())
}

fn lz4_len(data: &[u8], scratch: &mut Vec<u8>) -> usize {
    super::lz4::compress(data, scratch).len()
}

/// A running judgement of whether a file is better left as plain blocks. It depends on the
/// contents alone, so a file is stored alike from a folder, a tar or an image.
#[derive(Default)]
pub(crate) struct Compressibility {
    zero: u64,
    dense: u64,
    other: u64,
    scratch: Vec<u8>,
}

impl Compressibility {
    /// Feed a file in pieces that are multiples of this, but for the last.
    pub const WINDOW: usize = 64 << 10;
    /// A smaller file would lose more to block padding than it could gain.
    const SMALLEST_PLAIN: u64 = 128 << 10;

    pub fn feed(&mut self, data: &[u8]) {
        for window in data.chunks(Self::WINDOW) {
            let zero = window.chunks_exact(BLOCK).filter(|block| is_zero(block)).count() * BLOCK;
            let dense = looks_random(window) && lz4_len(window, &mut self.scratch) > window.len() / 32 * 31;
            self.zero += zero as u64;
            *if dense { &mut self.dense } else { &mut self.other } += (window.len() - zero) as u64;
        }
    }

    /// Whether `zero` bytes in whole blocks make a file of `size` bytes sparse.
    pub fn is_sparse(zero: u64, size: u64) -> bool {
        zero >= Self::SMALLEST_PLAIN && zero >= size / 3
    }

    /// Whether what was fed is sparse, or nine tenths incompressible.
    pub fn prefers_blocks(&self) -> bool {
        let size = self.zero + self.dense + self.other;
        Self::is_sparse(self.zero, size) || size >= Self::SMALLEST_PLAIN && self.other <= size / 10
    }
}

/// Whether four samples all have bytes so evenly spread that an entropy coder would gain little.
fn looks_random(window: &[u8]) -> bool {
    const SAMPLE: usize = 1024;
    window.len() >= 4 * SAMPLE
        && window.chunks_exact(window.len() / 4).all(|quarter| {
            let mut counts = [0u32; 256];
            quarter[..SAMPLE].iter().for_each(|&byte| counts[usize::from(byte)] += 1);
            // Random bytes give about 5 * SAMPLE.
            counts.iter().map(|count| count * count).sum::<u32>() < 6 * SAMPLE as u32
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefers_blocks(data: &[u8]) -> bool {
        let mut judge = Compressibility::default();
        judge.feed(data);
        judge.prefers_blocks()
    }

    #[test]
    fn only_large_random_or_sparse_files_stay_plain() {
        let mut random = vec![0; 1 << 20];
        fastrand::Rng::with_seed(2).fill(&mut random);
        assert!(prefers_blocks(&random));
        assert!(!prefers_blocks(&random[..50_000]));
        assert!(!prefers_blocks(&random[..5000].repeat(100)), "random bytes that repeat");
        let letters: Vec<u8> = random.iter().map(|byte| b'0' + byte % 64).collect();
        assert!(!prefers_blocks(&letters), "zstd gains a quarter on these");
        assert!(prefers_blocks(&[&letters[..], &vec![0; 1 << 20]].concat()));
    }
}
