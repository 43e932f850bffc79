//! Where a stream's file contents go while its headers become a layer.

use std::io::{self, Read};
use std::ops::Range;

/// Takes the contents of the regular files of one stream.
pub(crate) trait FileSink {
    /// What stands for a file in the layer.
    type File;

    /// Takes a file of `size` bytes. `data` yields the bytes of `regions`, one after another; the
    /// regions are in order, do not overlap and lie within `size`, and the rest is holes.
    fn add(&mut self, size: u64, regions: &[Range<u64>], data: &mut dyn Read) -> io::Result<Self::File>;
}
