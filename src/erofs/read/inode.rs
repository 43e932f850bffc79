//! Inodes.

use std::fmt;

use super::{Error, ErrorKind, Image, Result};
use crate::erofs::format::{self, CompactInode, ExtendedInode, SLOT_SIZE, XattrHeader, layout};
use crate::tree::{DeviceNumber, MAX_FILE_SIZE, Timestamp};

/// A node number. Hard links are names with the same one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nid(pub u64);

impl fmt::Display for Nid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The type of an inode.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum FileType {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
}

impl FileType {
    fn of_mode(mode: u16) -> Option<Self> {
        Some(match mode >> 12 {
            0o01 => Self::Fifo,
            0o02 => Self::CharDevice,
            0o04 => Self::Directory,
            0o06 => Self::BlockDevice,
            0o10 => Self::File,
            0o12 => Self::Symlink,
            0o14 => Self::Socket,
            _ => return None,
        })
    }
}

impl fmt::Display for FileType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::File => "regular file",
            Self::Directory => "directory",
            Self::Symlink => "symbolic link",
            Self::CharDevice => "character device",
            Self::BlockDevice => "block device",
            Self::Fifo => "FIFO",
            Self::Socket => "socket",
        })
    }
}

/// How an inode's data is found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    Plain,
    Inline,
    Chunked,
    Compressed { compact: bool },
}

/// What an image records about a file. It has meaning only for the [`Image`] that gave it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Inode {
    nid: Nid,
    file_type: FileType,
    mode: u16,
    uid: u32,
    gid: u32,
    mtime: Timestamp,
    size: u64,
    links: u32,
    pub(super) layout: Layout,
    /// The field whose meaning depends on the layout and the type.
    pub(super) data: u32,
    /// Where on the primary the inode starts.
    pub(crate) offset: u64,
    header_len: u8,
    pub(crate) xattr_len: u32,
}

impl Inode {
    /// The node number.
    pub fn nid(&self) -> Nid {
        self.nid
    }

    /// The type.
    pub fn file_type(&self) -> FileType {
        self.file_type
    }

    /// Whether this is a directory.
    pub fn is_directory(&self) -> bool {
        self.file_type == FileType::Directory
    }

    /// The low twelve bits of the mode.
    pub fn permissions(&self) -> u16 {
        self.mode & 0o7777
    }

    /// The owner.
    pub fn uid(&self) -> u32 {
        self.uid
    }

    /// The group.
    pub fn gid(&self) -> u32 {
        self.gid
    }

    /// The time of the last change, which is the only time that EROFS keeps.
    pub fn mtime(&self) -> Timestamp {
        self.mtime
    }

    /// The length in bytes, holes included.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The link count that the image records.
    pub fn links(&self) -> u32 {
        self.links
    }

    /// The number of a character or block device.
    pub fn device_number(&self) -> Option<DeviceNumber> {
        matches!(self.file_type, FileType::CharDevice | FileType::BlockDevice)
            .then(|| format::decode_device(self.data))
    }

    /// Whether the inode can have other names.
    pub(crate) fn is_hard_linked(&self) -> bool {
        !self.is_directory() && self.links != 1
    }

    /// The permissions and the type bits, as in `st_mode`.
    pub(crate) fn mode(&self) -> u16 {
        self.mode
    }

    pub(super) fn xattr_offset(&self) -> u64 {
        self.offset + u64::from(self.header_len)
    }

    /// Where the inline data or the index can start.
    pub(crate) fn body_offset(&self) -> u64 {
        self.xattr_offset() + u64::from(self.xattr_len)
    }
}

impl Image {
    /// The root directory.
    pub fn root(&self) -> Result<Inode> {
        let root = self.inode(Nid(self.superblock().root_nid.get().into()))?;
        if !root.is_directory() {
            return Err(self.corrupt(format!("its root is a {}", root.file_type)));
        }
        Ok(root)
    }

    /// The inode with this number.
    pub fn inode(&self, nid: Nid) -> Result<Inode> {
        let offset = (nid.0.checked_mul(SLOT_SIZE as u64))
            .and_then(|offset| offset.checked_add(self.bytes_in(self.superblock().metadata_block.get())))
            .ok_or_else(|| self.corrupt_inode(nid, "is beyond any image"))?;
        let mut metadata = self.metadata();
        let compact: CompactInode = metadata.get(offset)?;
        let format = compact.format.get();
        let layout = match format >> 1 {
            layout::PLAIN => Layout::Plain,
            layout::INLINE => Layout::Inline,
            layout::CHUNKED => Layout::Chunked,
            layout::COMPRESSED_FULL => Layout::Compressed { compact: false },
            layout::COMPRESSED_COMPACT => Layout::Compressed { compact: true },
            _ => return Err(self.unsupported_inode(nid, format!("inode format {format:#x}"))),
        };
        let mode = compact.mode.get();
        let file_type = FileType::of_mode(mode)
            .ok_or_else(|| self.corrupt_inode(nid, format!("has the mode {mode:#o}, which is of no type")))?;
        let mut inode = Inode {
            nid,
            file_type,
            mode,
            uid: compact.uid.get().into(),
            gid: compact.gid.get().into(),
            mtime: Timestamp {
                seconds: self.superblock().time_seconds.get().wrapping_add(compact.mtime_offset.get().into()),
                nanoseconds: self.superblock().time_nanoseconds.get(),
            },
            size: compact.size.get().into(),
            links: compact.links.get().into(),
            layout,
            data: compact.data.get(),
            offset,
            header_len: size_of::<CompactInode>() as u8,
            xattr_len: match compact.xattr_count.get() {
                0 => 0,
                count => size_of::<XattrHeader>() as u32 + 4 * u32::from(count - 1),
            },
        };
        if format & 1 != 0 {
            let extended: ExtendedInode = metadata.get(offset)?;
            inode = Inode {
                uid: extended.uid.get(),
                gid: extended.gid.get(),
                mtime: Timestamp {
                    seconds: extended.mtime_seconds.get(),
                    nanoseconds: extended.mtime_nanoseconds.get(),
                },
                size: extended.size.get(),
                links: extended.links.get(),
                header_len: size_of::<ExtendedInode>() as u8,
                ..inode
            };
        }
        if inode.mtime.nanoseconds >= 1_000_000_000 {
            return Err(self.corrupt_inode(nid, "has a billion or more nanoseconds in its mtime"));
        }
        if inode.size > MAX_FILE_SIZE {
            let limit = format!("inode {nid} has {} bytes; the limit is {MAX_FILE_SIZE}", inode.size);
            return Err(self.error(ErrorKind::Limit(limit)));
        }
        Ok(inode)
    }

    pub(super) fn expect_type(&self, inode: &Inode, expected: FileType) -> Result<()> {
        match inode.file_type {
            found if found == expected => Ok(()),
            found => Err(self.error(ErrorKind::WrongType { expected, found })),
        }
    }

    /// `problem` completes "inode N ...".
    pub(super) fn corrupt_inode(&self, nid: Nid, problem: impl fmt::Display) -> Error {
        self.corrupt(format!("inode {nid} {problem}"))
    }

    pub(super) fn unsupported_inode(&self, nid: Nid, feature: impl fmt::Display) -> Error {
        self.error(ErrorKind::Unsupported(format!("{feature} (inode {nid})")))
    }
}
