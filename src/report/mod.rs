//! A picture of who shares what in a store.

mod page;

use std::cmp::Reverse;

use rayon::prelude::*;

use crate::erofs::read::Location;
use crate::erofs::{self, FileType, Image};
use crate::progress::Observer;
use crate::store::{Error, Store, StoredImage, Usage};

/// How many paths the report lists, for each image and for the store.
const PATHS_PER_IMAGE: usize = 10;
const PATHS: usize = 25;

/// A file, and its stored bytes in blobs that only its image needs.
struct Unshared {
    bytes: u64,
    path: Vec<u8>,
}

/// One self-contained HTML page, with no script: the saving, which images share which blobs, what
/// each image alone costs, and the largest unshared paths.
pub fn html(store: &Store, observer: &dyn Observer) -> Result<String, Error> {
    let _lock = store.lock(observer)?;
    let catalog = store.catalog()?;
    catalog.require_readable()?;
    let usage = catalog.usage();
    let unshared = catalog.images.par_iter().map(|stored| {
        let image = store.open_metadata(stored)?;
        largest_unshared(stored, &image, &usage)
            .map_err(|cause| Error::Image { image: stored.name.clone(), cause: Box::new(cause) })
    });
    let unshared: Vec<Vec<Unshared>> = unshared.collect::<Result<_, _>>()?;
    Ok(page::Page { images: &catalog.images, usage: &usage, unshared: &unshared }.to_string())
}

fn largest_unshared(
    stored: &StoredImage,
    image: &Image,
    usage: &Usage<'_>,
) -> Result<Vec<Unshared>, erofs::Error> {
    let is_own: Vec<bool> =
        stored.devices.iter().map(|device| usage.users(&device.blob.digest).len() == 1).collect();
    let mut files = Vec::new();
    if !is_own.contains(&true) {
        return Ok(files);
    }
    let mut first_names = erofs::read::FirstNames::default();
    for entry in image.walk(b"")? {
        let (path, inode) = entry?;
        if inode.file_type() != FileType::File || first_names.earlier(&path, &inode).is_some() {
            continue;
        }
        let mut bytes = 0;
        image.for_each_stored_extent(&inode, |extent, used| {
            if extent.location.device().and_then(|device| device.slot()).is_some_and(|slot| is_own[slot]) {
                let len = used.end - used.start;
                bytes += match extent.location {
                    Location::Cluster(cluster) => {
                        u64::from(cluster.blocks) * u64::from(image.block_size()) * len / extent.len
                    }
                    _ => len,
                };
            }
        })?;
        if bytes > 0 {
            files.push(Unshared { bytes, path });
        }
    }
    files.sort_by_key(|file| Reverse(file.bytes));
    files.truncate(PATHS);
    files.shrink_to_fit();
    Ok(files)
}
