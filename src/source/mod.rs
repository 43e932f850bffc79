//! Directory, tar, OCI and EROFS sources, each giving layers.

mod error;
mod sink;

pub use error::Error;
pub(crate) use sink::FileSink;
