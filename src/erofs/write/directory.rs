//! The contents of a directory.

use zerocopy::IntoBytes;

use crate::erofs::format::{Dirent, dirent_type};

/// Each entry is a name, a node number and a mode, and they come sorted by name. Only the last
/// block is left short.
pub(super) fn encode<'a>(entries: impl Iterator<Item = (&'a [u8], u64, u16)>, block_size: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut entries = entries.peekable();
    let mut block = Vec::new();
    while entries.peek().is_some() {
        let mut room = block_size;
        while let Some(entry) = entries.next_if(|(name, ..)| size_of::<Dirent>() + name.len() <= room) {
            room -= size_of::<Dirent>() + entry.0.len();
            block.push(entry);
        }
        bytes.resize(bytes.len().next_multiple_of(block_size), 0);
        let mut offset = block.len() * size_of::<Dirent>();
        for &(name, nid, mode) in &block {
            // A name has at least one byte, so even in a block of 64 KiB it starts below 2^16.
            let name_offset = (offset as u16).into();
            bytes.extend(
                Dirent { nid: nid.into(), name_offset, file_type: dirent_type(mode), reserved: 0 }.as_bytes(),
            );
            offset += name.len();
        }
        block.drain(..).for_each(|(name, ..)| bytes.extend(name));
    }
    bytes
}
