//! A temporary file for the contents of streams, which cannot be read twice.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::FileSink;
use super::file::{FileRef, Origin, SourceFile};
use crate::chunk::is_zero;
use crate::error::IoError;
use crate::scratch::Scratch;
use crate::sync::lock;

/// Files are spooled in pieces of this size. Equal pieces are kept once, and zeros not at all.
const PIECE: usize = 256 << 10;

/// Shared by all the streams of a build.
pub(crate) struct Spool {
    file: File,
    path: PathBuf,
    /// The end of the file, and where each piece is.
    pieces: Mutex<(u64, HashMap<[u8; 32], u64>)>,
}

/// A file in the spool.
pub(crate) struct Spooled {
    spool: Arc<Spool>,
    /// A range of the file, and where in the spool it starts.
    extents: Box<[(Range<u64>, u64)]>,
}

pub(crate) struct SpoolSink {
    spool: Arc<Spool>,
    buffer: Vec<u8>,
}

impl Spool {
    pub fn new(scratch: &Scratch) -> Result<Arc<Self>, IoError> {
        let (file, path) = scratch.new_file()?;
        // Without a name it is freed as soon as the build is done with it, even if the build dies.
        let _ = std::fs::remove_file(&path);
        Ok(Arc::new(Self { file, path, pieces: Mutex::default() }))
    }

    pub fn sink(self: &Arc<Self>) -> SpoolSink {
        SpoolSink { spool: Arc::clone(self), buffer: vec![0; PIECE] }
    }

    fn add(&self, piece: &[u8]) -> io::Result<u64> {
        let hash = blake3::hash(piece).into();
        let (end, known) = &mut *lock(&self.pieces);
        if let Some(&offset) = known.get(&hash) {
            return Ok(offset);
        }
        // Under the lock, as the file system lets one write to a file run at a time anyway.
        let offset = *end;
        let written = self.file.write_all_at(piece, offset);
        written.map_err(|error| io::Error::other(IoError::new("write", &self.path, error)))?;
        known.insert(hash, offset);
        *end += piece.len() as u64;
        Ok(offset)
    }
}

impl FileSink for SpoolSink {
    type File = FileRef;

    fn add(&mut self, size: u64, regions: &[Range<u64>], data: &mut dyn Read) -> io::Result<FileRef> {
        let mut extents: Vec<(Range<u64>, u64)> = Vec::new();
        for region in regions {
            for start in region.clone().step_by(PIECE) {
                let end = region.end.min(start + PIECE as u64);
                let piece = &mut self.buffer[..(end - start) as usize];
                data.read_exact(piece)?;
                if is_zero(piece) {
                    continue;
                }
                let offset = self.spool.add(piece)?;
                match extents.last_mut() {
                    Some((last, at)) if last.end == start && *at + (last.end - last.start) == offset => {
                        last.end = end
                    }
                    _ => extents.push((start..end, offset)),
                }
            }
        }
        let spooled = Spooled { spool: Arc::clone(&self.spool), extents: extents.into() };
        Ok(SourceFile::new(size, Origin::Spooled(spooled)))
    }
}

impl Spooled {
    pub fn path(&self) -> &Path {
        &self.spool.path
    }

    pub fn data_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.extents.iter().map(|(range, _)| range.clone())
    }

    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let end = offset + buffer.len() as u64;
        let first = self.extents.partition_point(|(range, _)| range.end <= offset);
        let mut done = 0;
        for (range, at) in self.extents[first..].iter().take_while(|(range, _)| range.start < end) {
            let start = range.start.max(offset);
            let (from, to) = ((start - offset) as usize, (range.end.min(end) - offset) as usize);
            buffer[done..from].fill(0);
            self.spool.file.read_exact_at(&mut buffer[from..to], at + (start - range.start))?;
            done = to;
        }
        buffer[done..].fill(0);
        Ok(())
    }
}
