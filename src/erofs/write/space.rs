//! Room for inodes. They go in one after another, and small ones fill the gaps that others leave.

use std::collections::BTreeSet;

use crate::erofs::format::SLOT_SIZE;

pub(super) struct Space {
    block_size: u64,
    end: u64,
    /// The length and offset of unused ends of blocks.
    gaps: BTreeSet<(u64, u64)>,
}

impl Space {
    pub fn new(reserved: usize, block_size: usize) -> Self {
        Self {
            block_size: block_size as u64,
            end: reserved.next_multiple_of(SLOT_SIZE) as u64,
            gaps: BTreeSet::new(),
        }
    }

    /// The offset of `len` free bytes, of which the first `rigid` lie within one block.
    pub fn take(&mut self, rigid: usize, len: usize) -> u64 {
        let len = len.next_multiple_of(SLOT_SIZE) as u64;
        if let Some(&(room, offset)) = self.gaps.range((len, 0)..).next() {
            self.gaps.remove(&(room, offset));
            if room > len {
                self.gaps.insert((room - len, offset + len));
            }
            return offset;
        }
        let room = self.block_size - self.end % self.block_size;
        if rigid as u64 > room {
            self.gaps.insert((room, self.end));
            self.end += room;
        }
        self.end += len;
        self.end - len
    }

    pub fn blocks(&self) -> u64 {
        self.end.div_ceil(self.block_size)
    }
}
