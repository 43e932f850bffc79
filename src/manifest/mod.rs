//! The TOML manifest, checked and turned into a plan.

mod capabilities;
mod config;
mod encoding;
mod entry;
mod error;
mod fleet;
mod keys;
mod layer;
mod load;
mod patterns;
mod plan;
mod scalar;
mod sources;
#[cfg(test)]
mod tests;
mod value;

pub use error::Error;
pub use plan::Manifest;
pub(crate) use plan::*;

/// The manifest's JSON Schema, for editors.
pub const SCHEMA: &str = include_str!("../../docs/manifest.schema.json");

/// The largest manifest that is read, in bytes.
const MAX_SIZE: usize = 16 << 20;
