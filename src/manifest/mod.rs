//! The TOML manifest, checked and turned into a plan.

mod plan;

pub use plan::Manifest;
pub(crate) use plan::*;
