//! Builds fleets of EROFS images that share their data.

pub mod erofs;

mod error;

pub mod manifest;

mod oci;

pub mod progress;

mod settings;

mod source;

mod tree;

pub use error::IoError;
pub use oci::Digest;
pub use settings::Compression;
