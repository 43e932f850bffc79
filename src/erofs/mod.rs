//! The EROFS on-disk format.

pub(crate) mod format;

pub use crate::tree::{DeviceNumber, Timestamp, Xattr};
