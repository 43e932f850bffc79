//! Directory, tar, OCI and EROFS sources, each giving layers.

mod decode;
pub(crate) mod erofs;
mod error;
#[cfg(test)]
mod fixtures;
pub(crate) mod oci;
mod sink;
mod stream;
pub(crate) mod tar;

pub use error::Error;
pub(crate) use sink::FileSink;
pub(crate) use stream::{Decoding, Stream};
