//! One image: its configuration, paired with its layers.

use serde::Deserialize;
use serde_json::{Map, Value};

use super::error::{Problem, listing};
use super::files::{Files, Reference};
use crate::oci::{Digest, Platform};
use crate::source::stream::ImageLayer;
use crate::source::{Error, Stream};

/// Docker stops at 128 layers and overlayfs at 500.
const MAX_LAYERS: usize = 4096;

#[derive(Debug, Clone)]
pub(crate) struct OciImage {
    /// The whole image configuration.
    pub config: Map<String, Value>,
    /// From the bottom up.
    pub layers: Vec<Stream>,
}

/// What an image's manifest says, in either format.
pub(super) struct Parts {
    pub config: Reference,
    pub layers: Vec<Reference>,
}

impl Parts {
    pub fn platform(&self, files: &Files) -> Result<Platform, Error> {
        let config: Map<String, Value> = files.json(&self.config)?;
        let text = |key: &str| config.get(key)?.as_str().filter(|text| !text.is_empty()).map(str::to_owned);
        Ok(Platform {
            os: text("os").unwrap_or_else(|| "linux".to_owned()),
            architecture: text("architecture").unwrap_or_default(),
            variant: text("variant"),
            other: Map::new(),
        })
    }

    pub fn open(&self, files: &Files) -> Result<OciImage, Error> {
        #[derive(Deserialize)]
        struct RootFs {
            diff_ids: Option<Vec<Digest>>,
        }

        let count = self.layers.len();
        if count > MAX_LAYERS {
            return Err(files.error(Problem::TooMany(MAX_LAYERS, "layers")));
        }
        let config: Map<String, Value> = files.json(&self.config)?;
        let rootfs = config.get("rootfs").ok_or_else(|| files.error(Problem::NotImage))?;
        let rootfs = RootFs::deserialize(rootfs).map_err(|cause| files.malformed(&self.config, &cause))?;
        let diff_ids = rootfs.diff_ids.unwrap_or_default();
        if diff_ids.len() != count {
            return Err(files.error(Problem::LayerCount { layers: count, diff_ids: diff_ids.len() }));
        }
        let mut layers = Vec::new();
        for (reference, diff_id) in self.layers.iter().zip(diff_ids) {
            let (extent, digest) = (files.locate(reference)?, reference.digest);
            let short = &digest.unwrap_or(diff_id).hex()[..12];
            let label = format!("{}, layer {} of {count} ({short})", files.label, layers.len() + 1);
            layers.push(Stream::of_image(
                label,
                files.origin(&extent),
                ImageLayer { extent, digest, diff_id },
            ));
        }
        Ok(OciImage { config, layers })
    }
}

/// The positions in `offered` that suit `wanted` best, in order. There is at least one.
pub(super) fn choose_platform(
    offered: &[Platform],
    wanted: Option<&Platform>,
) -> Result<Vec<usize>, Problem> {
    let Some(first) = offered.first() else { return Err(Problem::NoImage) };
    if wanted.is_none() && offered.iter().all(|platform| platform.to_string() == first.to_string()) {
        return Ok((0..offered.len()).collect());
    }
    let wanted = wanted.cloned().unwrap_or_else(Platform::host);
    let any_variant = Platform { variant: None, ..wanted.clone() };
    let rank = |platform: &Platform| match wanted.accepts(platform) {
        true if platform.variant == wanted.variant => Some(0),
        true => Some(1),
        // Many images do not state their variant, and a few not even their architecture.
        false if platform.variant.is_none() && any_variant.accepts(platform) => Some(2),
        false => platform.architecture.is_empty().then_some(3),
    };
    let best = offered.iter().filter_map(rank).min().ok_or_else(|| Problem::NoSuchPlatform {
        wanted: wanted.to_string(),
        offered: listing(offered.iter().map(Platform::to_string)),
    })?;
    Ok((0..offered.len()).filter(|&position| rank(&offered[position]) == Some(best)).collect())
}
