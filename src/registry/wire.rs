//! How an image looks in a registry: its store's manifest, but with layers as they travel.

use serde::{Deserialize, Serialize};

use crate::oci::{Annotations, Descriptor, Digest, ImageManifest, media_type};
use crate::store::Blob;

const ZSTD_SUFFIX: &str = "+zstd";
const PLAIN_DIGEST: &str = "org.erofs.uncompressed-digest";
const PLAIN_SIZE: &str = "io.erofs-compose.uncompressed-size";
const LIST_DIGEST: &str = "io.erofs-compose.chunk-list-digest";
const LIST_SIZE: &str = "io.erofs-compose.chunk-list-size";

const LISTS_TYPE: &str = "application/vnd.erofs-compose.chunk-lists.v1+json";
const LIST_TYPE: &str = "application/vnd.erofs-compose.chunk-list.v1";
/// The configuration of the manifest that holds chunk lists.
pub(super) const LISTS_CONFIG: &[u8] = b"{}";

/// Some bytes, by name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Content {
    pub digest: Digest,
    pub size: u64,
}

impl Content {
    pub fn of(bytes: &[u8]) -> Self {
        Self { digest: Digest::of(bytes), size: bytes.len() as u64 }
    }
}

impl From<&Blob> for Content {
    fn from(blob: &Blob) -> Self {
        Self { digest: blob.digest, size: blob.size }
    }
}

impl From<&Descriptor> for Content {
    fn from(descriptor: &Descriptor) -> Self {
        Self { digest: descriptor.digest, size: descriptor.size }
    }
}

/// A blob of a store as a registry holds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Wire {
    #[serde(flatten)]
    pub content: Content,
    pub zstd: bool,
}

impl Wire {
    pub fn plain(content: impl Into<Content>) -> Self {
        Self { content: content.into(), zstd: false }
    }
}

/// What a registry's manifest says about a layer that a store's does not.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Layer {
    pub wire: Wire,
    /// A device's chunk list. It is named here so that the manifest's digest covers it.
    pub list: Option<Content>,
}

/// Turns a store's manifest into a registry's.
pub(super) fn wrap(manifest: &mut ImageManifest, layers: &[Layer]) {
    for (descriptor, Layer { wire, list }) in manifest.layers.iter_mut().zip(layers) {
        if wire.zstd {
            let plain = Content::from(&*descriptor);
            annotate(&mut descriptor.annotations, [PLAIN_DIGEST, PLAIN_SIZE], plain);
            descriptor.media_type.push_str(ZSTD_SUFFIX);
            (descriptor.digest, descriptor.size) = (wire.content.digest, wire.content.size);
        }
        if let Some(list) = list {
            annotate(&mut descriptor.annotations, [LIST_DIGEST, LIST_SIZE], *list);
        }
    }
}

/// Undoes [`wrap`], and leaves alone a manifest that came straight from a store.
pub(super) fn unwrap(manifest: &mut ImageManifest) -> Result<Vec<Layer>, String> {
    let layer = |descriptor: &mut Descriptor| {
        let mut wire = Wire::plain(&*descriptor);
        if let Some(plain_type) = descriptor.media_type.strip_suffix(ZSTD_SUFFIX) {
            descriptor.media_type = plain_type.to_owned();
            let plain = take(&mut descriptor.annotations, [PLAIN_DIGEST, PLAIN_SIZE])?;
            (descriptor.digest, descriptor.size, wire.zstd) = (plain.digest, plain.size, true);
        }
        let has_list = descriptor.annotations.contains_key(LIST_DIGEST);
        let list =
            has_list.then(|| take(&mut descriptor.annotations, [LIST_DIGEST, LIST_SIZE])).transpose()?;
        Ok(Layer { wire, list })
    };
    manifest.layers.iter_mut().map(layer).collect()
}

fn annotate(annotations: &mut Annotations, [digest, size]: [&str; 2], content: Content) {
    annotations.insert(digest.to_owned(), content.digest.to_string());
    annotations.insert(size.to_owned(), content.size.to_string());
}

fn take(annotations: &mut Annotations, [digest, size]: [&str; 2]) -> Result<Content, String> {
    let mut text = |key| annotations.remove(key).unwrap_or_default();
    let malformed = |key| format!("a layer's annotation {key} is missing or malformed");
    Ok(Content {
        digest: text(digest).parse().map_err(|_| malformed(digest))?,
        size: text(size).parse().map_err(|_| malformed(size))?,
    })
}

/// The tag and the manifest that keep a registry from collecting the chunk lists of `image`. A tag,
/// because many registries know nothing of referrers.
pub(super) fn list_holder(image: Digest, lists: &[Content]) -> (String, ImageManifest) {
    let describe = |media_type, content: &Content| Descriptor::new(media_type, content.digest, content.size);
    let layers = lists.iter().map(|list| describe(LIST_TYPE, list)).collect();
    let manifest =
        ImageManifest::new(describe(LISTS_TYPE, &Content::of(LISTS_CONFIG)), layers, Annotations::new());
    (format!("sha256-{}.chunks", image.hex()), manifest)
}

/// Whether a manifest's layers are those of an EROFS image with devices, in either form.
pub(super) fn is_erofs(manifest: &ImageManifest) -> bool {
    let last = manifest.layers.last().map_or("", |layer| &layer.media_type);
    last.strip_suffix(ZSTD_SUFFIX).unwrap_or(last) == media_type::PRIMARY
}
