//! Directory, tar, OCI and EROFS sources, each giving layers.

mod sink;

pub(crate) use sink::FileSink;
