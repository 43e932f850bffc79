//! Handing an image to other tools.

mod contents;
mod extract;
mod losses;
mod pax;
mod restore;
pub(crate) mod tar;

pub use extract::extract;

use crate::erofs;
use crate::error::IoError;

/// An export that failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The image cannot be read.
    #[error(transparent)]
    Image(#[from] erofs::Error),
    /// A file cannot be created or written.
    #[error(transparent)]
    Io(#[from] IoError),
    /// The stream that takes the output failed.
    #[error("cannot write the output: {0}")]
    Write(std::io::Error),
}
