//! The `index.json` of an OCI layout, and the indexes and manifests below it.

use foldhash::HashSet;
use serde::de::IgnoredAny;

use super::error::{Problem, listing};
use super::files::Files;
use super::image::{OciImage, Parts, choose_platform};
use super::tags::{self, Names};
use crate::oci::{Descriptor, Digest, ImageManifest, Index, Platform, REF_NAME, media_type};
use crate::source::Error;

/// The most indexes and manifests that one tag may lead to.
pub(super) const MAX_DOCUMENTS: usize = 1024;

/// Where Docker and containerd keep the whole reference.
const FULL_NAME: &str = "io.containerd.image.name";

/// The entries of `index.json` that can be images.
pub(super) fn read_index(files: &Files) -> Result<Option<Vec<Descriptor>>, Error> {
    let index: Option<Index> = files.optional_json("index.json")?;
    Ok(index.map(|index| index.manifests.into_iter().filter(|entry| !is_attachment(entry)).collect()))
}

pub(super) fn has(index: &[Descriptor], tag: Option<&str>) -> bool {
    !tags::matching(&names(index), tag).is_empty()
}

pub(super) fn open(
    files: &Files,
    index: &[Descriptor],
    tag: Option<&str>,
    platform: Option<&Platform>,
) -> Result<OciImage, Error> {
    let tagged = tags::choose(&names(index), tag).map_err(|problem| files.error(problem))?;
    let manifests = manifests_below(files, tagged.into_iter().map(|position| &index[position]))?;
    let platform_of = |found: &Found| match &found.manifest.platform {
        Some(platform) => Ok(platform.clone()),
        None => read_manifest(files, &found.manifest)?.platform(files),
    };
    let offered = manifests.iter().map(platform_of).collect::<Result<Vec<Platform>, Error>>()?;
    let suited = choose_platform(&offered, platform).map_err(|problem| files.error(problem))?;
    // Within one index the first match wins, but the entries of index.json are separate images.
    let first = &manifests[suited[0]];
    if suited.iter().any(|&position| manifests[position].top != first.top) {
        let digests = suited.iter().map(|&position| manifests[position].top.to_string());
        return Err(files.error(Problem::SeveralImages(listing(digests))));
    }
    read_manifest(files, &first.manifest)?.open(files)
}

pub(super) fn read_manifest(files: &Files, descriptor: &Descriptor) -> Result<Parts, Error> {
    let manifest: ImageManifest = files.json(&files.blob(descriptor))?;
    if manifest.layers.iter().any(|layer| layer.media_type.starts_with(media_type::PRIMARY)) {
        return Err(files.error(Problem::Erofs));
    }
    let layers = manifest.layers.iter().map(|layer| files.blob(layer)).collect();
    Ok(Parts { config: files.blob(&manifest.config), layers })
}

fn names(index: &[Descriptor]) -> Vec<Names> {
    let names = |entry: &Descriptor| Names {
        tags: [FULL_NAME, REF_NAME]
            .iter()
            .filter_map(|key| entry.annotation(key))
            .map(str::to_owned)
            .collect(),
        digest: Some(entry.digest.to_string()),
    };
    index.iter().map(names).collect()
}

/// Whether it is an attestation, a signature or the like.
fn is_attachment(entry: &Descriptor) -> bool {
    entry.platform.as_ref().is_some_and(|platform| platform.os == "unknown")
        || entry.annotation("vnd.docker.reference.type").is_some()
        || entry.annotation("io.containerd.manifest.subject").is_some()
}

struct Found {
    /// The entry of `index.json` that leads to it.
    top: Digest,
    manifest: Descriptor,
}

/// The image manifests that `entries` lead to, in order. `docker save` lists every platform of an image but
/// holds only those that were pulled, so absent ones are passed over unless all are.
fn manifests_below<'a>(
    files: &Files,
    entries: impl DoubleEndedIterator<Item = &'a Descriptor>,
) -> Result<Vec<Found>, Error> {
    let mut pending: Vec<Found> =
        entries.rev().map(|entry| Found { top: entry.digest, manifest: entry.clone() }).collect();
    let (mut found, mut absent, mut seen) = (Vec::new(), None, HashSet::default());
    while let Some(Found { top, manifest }) = pending.pop() {
        if seen.len() + pending.len() >= MAX_DOCUMENTS {
            return Err(files.error(Problem::TooMany(MAX_DOCUMENTS, "manifests for one tag")));
        }
        let blob = files.blob(&manifest);
        // One manifest can be listed for several platforms.
        if is_attachment(&manifest)
            || !seen.insert((manifest.digest, manifest.platform.as_ref().map(Platform::to_string)))
        {
            continue;
        }
        if !files.has(&blob)? {
            absent.get_or_insert(blob.name);
        } else if is_index(files, &manifest)? {
            let index: Index = files.json(&blob)?;
            pending.extend(index.manifests.into_iter().rev().map(|manifest| Found { top, manifest }));
        } else {
            found.push(Found { top, manifest });
        }
    }
    match absent {
        Some(name) if found.is_empty() => Err(files.error(Problem::Missing(name))),
        _ => Ok(found),
    }
}

fn is_index(files: &Files, descriptor: &Descriptor) -> Result<bool, Error> {
    #[derive(serde::Deserialize)]
    struct Shape {
        manifests: Option<IgnoredAny>,
    }

    if descriptor.media_type.is_empty() {
        return Ok(files.json::<Shape>(&files.blob(descriptor))?.manifests.is_some());
    }
    Ok(descriptor.is_index())
}
