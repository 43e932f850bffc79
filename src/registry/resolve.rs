//! From a reference, through any indexes, to one image's manifest.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::printable;
use super::repository::{Repository, Selector};
use super::wire::{self, Layer};
use super::{Error, Reference};
use crate::oci::{self, Descriptor, Digest, ImageManifest, Index, MAX_JSON_SIZE, Platform, media_type};
use crate::store::{self, Store, StoredImage};

/// How many manifests and indexes one reference may lead to.
const MOST_DOCUMENTS: usize = 16;

pub(super) struct Found {
    pub descriptor: Descriptor,
    pub bytes: Vec<u8>,
    pub manifest: ImageManifest,
}

/// The first manifest for `platform` that is an EROFS image, or is not, as `erofs` says.
pub(super) fn find_manifest(
    reference: &Reference,
    platform: &Platform,
    erofs: bool,
    get: impl Fn(Selector<'_>) -> Result<Vec<u8>, Error>,
) -> Result<Found, Error> {
    let mut pending =
        vec![reference.digest().map_or(Selector::Tag(reference.tag_or_latest()), Selector::Digest)];
    let (mut offered, mut saw_other_kind) = (Vec::new(), false);
    for _ in 0..MOST_DOCUMENTS {
        let Some(selector) = pending.pop() else { break };
        let bytes = get(selector)?;
        let document: Value = parse(reference, &bytes)?;
        if document["schemaVersion"] != 2 {
            return Err(unsuitable(reference, "is neither an OCI image nor a Docker image of schema 2"));
        }
        if document.get("manifests").is_none() {
            let manifest: ImageManifest = parse(reference, &bytes)?;
            if manifest.config.size > MAX_JSON_SIZE {
                let problem = format!("has a configuration over the limit of {} MiB", MAX_JSON_SIZE >> 20);
                return Err(unsuitable(reference, problem));
            }
            if wire::is_erofs(&manifest) == erofs {
                let media_type = manifest.media_type.as_deref().unwrap_or(media_type::MANIFEST);
                let descriptor = Descriptor::new(media_type, Digest::of(&bytes), bytes.len() as u64);
                return Ok(Found { descriptor, bytes, manifest });
            }
            saw_other_kind = true;
            continue;
        }
        let mut entries = parse::<Index>(reference, &bytes)?.manifests;
        let platforms = entries.iter().filter_map(|entry| entry.platform.as_ref());
        // Attestations have the platform unknown/unknown.
        offered.extend(platforms.filter(|offer| offer.os != "unknown").map(Platform::to_string));
        entries.retain(|entry| entry.platform.as_ref().is_none_or(|offer| platform.accepts(offer)));
        entries.sort_by_key(|entry| (claims_erofs(entry) != erofs, entry.platform.is_none()));
        pending.extend(entries.iter().rev().map(|entry| Selector::Digest(entry.digest)));
    }
    offered.sort();
    offered.dedup();
    Err(match (saw_other_kind, erofs) {
        _ if !pending.is_empty() => {
            unsuitable(reference, format!("leads to over {MOST_DOCUMENTS} manifests"))
        }
        (true, true) => not_ours(reference),
        (true, false) => {
            unsuitable(reference, "is an EROFS image, not one of tar layers; `pull` downloads it")
        }
        (false, _) if offered.is_empty() => unsuitable(reference, "is an index with no image in it"),
        (false, _) => {
            let offered = printable(&offered.join(", "));
            unsuitable(reference, format!("has no image for {platform}, only for {offered}"))
        }
    })
}

fn claims_erofs(entry: &Descriptor) -> bool {
    let features = entry.platform.as_ref().and_then(|platform| platform.other.get("os.features")?.as_array());
    features.is_some_and(|features| features.iter().any(|feature| feature == "erofs"))
}

/// An image of ours in a registry.
pub(super) struct Published {
    /// As it is once it is in the store.
    pub image: StoredImage,
    /// The bytes of that image's manifest.
    pub manifest: Vec<u8>,
    pub registry_digest: Digest,
    /// One for each of the image's layers.
    pub layers: Vec<Layer>,
}

pub(super) fn find_published(
    store: &Store,
    repository: &Repository<'_>,
    reference: &Reference,
    name: &str,
) -> Result<Published, Error> {
    let found = find_manifest(reference, &Platform::host(), true, |selector| repository.manifest(selector))?;
    let mut plain = found.manifest.clone();
    let unwrapped = wire::unwrap(&mut plain);
    let manifest = if plain == found.manifest { found.bytes } else { oci::to_json(&plain) };
    let descriptor = Descriptor::new(media_type::MANIFEST, Digest::of(&manifest), manifest.len() as u64);
    // Whose image it is, and of which version, says more than a fault in its layers.
    match (store.parse_image(&reference.to_string(), &descriptor, &plain), unwrapped) {
        (Err(store::Error::Foreign(_)), _) => Err(not_ours(reference)),
        (Err(error @ store::Error::NewerFormat { .. }), _) | (Err(error), Ok(_)) => Err(error.into()),
        (_, Err(problem)) => Err(unsuitable(reference, format!("is damaged: {problem}"))),
        (Ok(image), Ok(layers)) => {
            let image = StoredImage { name: name.to_owned(), ..image };
            Ok(Published { image, manifest, registry_digest: found.descriptor.digest, layers })
        }
    }
}

fn parse<T: DeserializeOwned>(reference: &Reference, bytes: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(bytes).map_err(|error| {
        unsuitable(reference, format!("has a malformed manifest: {}", printable(&error.to_string())))
    })
}

fn not_ours(reference: &Reference) -> Error {
    let advice = format!("to convert it, build a manifest with the layer `oci = \"docker://{reference}\"`");
    unsuitable(reference, format!("is not an erofs-compose image; {advice}"))
}

pub(super) fn unsuitable(reference: &Reference, problem: impl Into<String>) -> Error {
    Error::Unsuitable { reference: reference.to_string(), problem: problem.into() }
}
