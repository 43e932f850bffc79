//! Container images: OCI layouts and archives, and what `docker save` writes.

mod archive;
mod docker;
mod error;
mod files;
mod image;
mod layout;
mod tags;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

pub use error::OciError;
use error::Problem;
use files::Files;
pub(crate) use image::OciImage;

use super::Error;
use crate::oci::{Descriptor, Platform};

/// Gives the path of a temporary file, which may exist. The caller removes it when it has read the layers.
pub(crate) type Scratch<'a> = &'a dyn Fn() -> Result<PathBuf, Error>;

/// Finds an image in a folder or an archive. No layer is read yet, but an archive that is compressed, or
/// is a pipe, is first copied to `scratch`.
///
/// With no `tag` there must be only one image. With no `platform`, an image that has only one is taken
/// as it is, and of several the host's.
pub(crate) fn open(
    path: &Path,
    tag: Option<&str>,
    platform: Option<&Platform>,
    scratch: Scratch<'_>,
) -> Result<OciImage, Error> {
    let label = path.display().to_string() + &tag.map(|tag| format!(":{tag}")).unwrap_or_default();
    let files = Files::open(path, label, scratch)?;
    let index = layout::read_index(&files)?;
    // Newer versions of Docker write both lists. Only the OCI one has all platforms, but it can lack tags.
    match (index, docker::read_list(&files)) {
        (Some(index), Ok(Some(list))) if !layout::has(&index, tag) => {
            docker::open(&files, &list, tag, platform)
        }
        (Some(index), _) => layout::open(&files, &index, tag, platform),
        (None, list) => {
            docker::open(&files, &list?.ok_or_else(|| files.error(Problem::NoIndex))?, tag, platform)
        }
    }
}

/// Opens an image whose manifest, configuration and layers are files in `blobs`, each named by the
/// hexadecimal digits of its digest. Messages call it `label`.
pub(crate) fn open_manifest(blobs: &Path, manifest: &Descriptor, label: &str) -> Result<OciImage, Error> {
    let files = Files::of_blobs(blobs, label.to_owned());
    layout::read_manifest(&files, manifest)?.open(&files)
}
