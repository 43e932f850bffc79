//! The OCI documents that stores, sources, registries and exports have in common.

mod digest;
mod document;

pub use digest::{Digest, InvalidDigest};
pub(crate) use digest::{Hashing, Sha256};
pub(crate) use document::*;
