//! Choosing among the images of a layout or an archive by name.

use super::error::{Problem, listing};
use crate::tree::printable;

/// What an image can be called.
pub(super) struct Names {
    /// Bare tags or whole references, the most telling first.
    pub tags: Vec<String>,
    pub digest: Option<String>,
}

impl Names {
    fn shown(&self) -> Vec<String> {
        let is_repeat = |tag: &&String| self.tags.iter().any(|other| other != *tag && tag_of(other) == *tag);
        let tags: Vec<String> = self.tags.iter().filter(|tag| !is_repeat(tag)).cloned().collect();
        if tags.is_empty() {
            vec![self.digest.clone().unwrap_or_else(|| "(untagged)".to_owned())]
        } else {
            tags
        }
    }
}

/// The positions of the images that `wanted` names, or of all if it is `None`. There is at least one. They
/// are one image under several names, or have one name and so may differ in platform.
pub(super) fn choose(images: &[Names], wanted: Option<&str>) -> Result<Vec<usize>, Problem> {
    if images.is_empty() {
        return Err(Problem::NoImage);
    }
    let chosen = matching(images, wanted);
    let Some(first) = chosen.first().map(|&position| &images[position]) else {
        let wanted = printable(wanted.unwrap_or_default().as_bytes());
        return Err(Problem::NoSuchTag { wanted, offered: listing(images.iter().flat_map(Names::shown)) });
    };
    let all = |same: &dyn Fn(&Names) -> bool| chosen.iter().all(|&position| same(&images[position]));
    if all(&|image| image.tags == first.tags)
        || all(&|image| image.digest.is_some() && image.digest == first.digest)
    {
        return Ok(chosen);
    }
    Err(Problem::SeveralImages(listing(chosen.iter().flat_map(|&position| images[position].shown()))))
}

/// The positions of the images that match in the strictest way that any does.
pub(super) fn matching(images: &[Names], wanted: Option<&str>) -> Vec<usize> {
    let Some(wanted) = wanted else { return (0..images.len()).collect() };
    let ways: [&dyn Fn(&str) -> bool; 4] = [
        &|name| name == wanted,
        &|name| shorten(name) == shorten(wanted),
        &|name| tag_of(name) == wanted,
        &|name| shorten(name).rsplit_once(':').is_some_and(|(repository, _)| repository == shorten(wanted)),
    ];
    let by = |way: &dyn Fn(&str) -> bool| -> Vec<usize> {
        let matches =
            |image: &Names| image.digest.as_deref() == Some(wanted) || image.tags.iter().any(|tag| way(tag));
        (0..images.len()).filter(|&position| matches(&images[position])).collect()
    };
    ways.into_iter().map(by).find(|found| !found.is_empty()).unwrap_or_default()
}

/// A reference without the parts that Docker and Podman fill in.
fn shorten(reference: &str) -> &str {
    let defaults = ["docker.io/library/", "docker.io/", "library/", "localhost/"];
    let short = defaults.iter().find_map(|prefix| reference.strip_prefix(prefix)).unwrap_or(reference);
    short.strip_suffix(":latest").unwrap_or(short)
}

fn tag_of(reference: &str) -> &str {
    reference.rsplit_once(':').map_or(reference, |(_, tag)| tag)
}
