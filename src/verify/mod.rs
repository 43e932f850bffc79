//! Checks of finished images.

mod data;
mod problem;
mod structure;

pub use problem::{Problem, ProblemKind, Severity};
pub(crate) use structure::check_structure;

use crate::erofs::Image;

/// Checks an image's structure and decodes each of its compressed clusters. Faults come first, then
/// warnings. With no store to give digests, damage to uncompressed data goes unnoticed.
pub fn image_file(image: &Image) -> Vec<Problem> {
    check_structure(image, true)
}
