//! Directory, tar, OCI and EROFS sources, each giving layers.

mod decode;
mod error;
pub(crate) mod oci;
mod read_ahead;
mod sink;
mod stream;
pub(crate) mod tar;

pub use error::Error;
pub(crate) use read_ahead::Decoding;
pub(crate) use sink::FileSink;
pub(crate) use stream::Stream;
