//! Builds fleets of EROFS images that share their data.

mod chunk;

pub mod compose;

pub mod diff;

pub mod erofs;

mod error;

pub mod export;

pub mod manifest;

#[cfg(test)]
#[path = "../tests/support/needs.rs"]
mod needs;

#[cfg(test)]
#[path = "../tests/support/crafted.rs"]
mod crafted;

#[cfg(test)]
#[path = "../tests/support/mkfs.rs"]
mod mkfs;

#[cfg(test)]
#[path = "../tests/support/sample.rs"]
mod sample;

pub mod mount;

mod oci;

mod place;

pub mod progress;

pub mod registry;

pub mod report;

mod scratch;

mod settings;

mod source;

pub mod store;

mod sync;

mod sys;

mod tree;

mod varint;

pub mod verify;

pub use error::IoError;
pub use oci::{Digest, InvalidDigest};
pub use scratch::clean_up_and_exit;
pub use settings::{Compression, UnknownCompression};
