//! Moving images between stores and OCI registries.
//!
//! `docs/registries.md` says what a registry holds, and where logins and proxies come from.

mod auth;
mod download;
mod error;
mod http;
mod known;
mod layers;
mod lists;
mod note;
mod pull;
mod push;
mod reference;
mod repository;
mod resolve;
mod share;
mod transfer;
mod wire;

use std::path::PathBuf;

pub use error::Error;
pub(crate) use layers::download_image;
pub use pull::{fetch, pull};
pub use push::push;
pub use reference::Reference;
pub(crate) use share::shared_image;
pub use transfer::{Count, Transfer};

/// How many blobs move at once.
const PARALLEL_TRANSFERS: usize = 6;

/// How to reach a registry.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// Speak HTTP without TLS. Logins then travel in the clear.
    pub plain_http: bool,
    /// A PEM file of certificates to trust beside the system's.
    pub ca_file: Option<PathBuf>,
}
