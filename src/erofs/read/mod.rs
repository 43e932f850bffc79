//! The reader. It trusts nothing in an image: every offset and size is checked before it is used.

mod cache;
mod chunks;
mod cluster_index;
mod clusters;
mod decode;
mod device;
mod dir;
mod error;
mod extent;
mod file;
mod header;
mod image;
mod inode;
mod metadata;
mod walk;
mod xattr;

pub(crate) use device::{DeviceId, Pool};
pub use dir::DirEntry;
pub use error::{Error, ErrorKind};
pub(crate) use extent::{Cluster, Extent, Extents, Location};
pub use file::{DataRanges, FileReader};
pub(crate) use header::{Codec, Slot};
pub use image::Image;
pub use inode::{FileType, Inode, Nid};
pub(crate) use walk::FirstNames;
pub use walk::Walk;

type Result<T> = std::result::Result<T, Error>;
