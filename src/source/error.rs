//! Why a source cannot be read.

use crate::error::IoError;

/// A source of layers that cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A system call failed.
    #[error(transparent)]
    Io(#[from] IoError),
}
