//! `[[image.layer]]`, and the patterns that leave files out.

use super::error::{Checked, quote};
use super::plan::{LayerPlan, LayerSource, OciLocation};
use super::scalar;
use super::sources::{Expect, Sources};
use super::value::{Table, Value};
use crate::tree::{Excludes, Removal};

/// Each pattern becomes a matcher many times its size, so these bound a manifest's memory.
const MAX_PATTERNS: usize = 100_000;
const MAX_PATTERN_BYTES: usize = 2 << 20;
/// Alternatives nest, and matchers are built by recursion.
const MAX_BRACES: usize = 32;

/// `index` is the layer's place in its image.
pub(super) fn read(
    table: &Table,
    index: usize,
    sources: &mut Sources,
    patterns: &mut Patterns,
) -> Checked<LayerPlan> {
    let source = table
        .one_of(&["dir", "tar", "oci", "erofs"], "give each source its own `[[image.layer]]`")?
        .ok_or_else(|| table.fault("a layer needs one of `dir`, `tar`, `oci` and `erofs`"))?;
    check_keys(table, source.key)?;
    let source = match source.key {
        "dir" => LayerSource::Dir {
            path: sources.add(source, Expect::Folder)?,
            selinux: table.read("selinux", Value::boolean)?.unwrap_or(true),
        },
        "tar" => LayerSource::Tar(sources.add(source, Expect::File)?),
        "oci" => LayerSource::Oci {
            location: oci_location(source, table.get("tag"), index, sources)?,
            platform: table.read("platform", scalar::platform)?,
        },
        _ => LayerSource::Erofs {
            image: sources.add(source, Expect::File)?,
            devices: table.list("devices", |device| sources.add(device, Expect::File))?,
        },
    };
    Ok(LayerPlan {
        source,
        at: table.read("at", scalar::image_path)?.unwrap_or_default().into_bytes(),
        uid: table.read("uid", scalar::id)?,
        gid: table.read("gid", scalar::id)?,
        exclude: table.read("exclude", |list| patterns.excludes(list))?.unwrap_or_default(),
    })
}

/// Refuses the keys that belong to other kinds of layer.
fn check_keys(table: &Table, kind: &str) -> Checked<()> {
    for value in table.values() {
        let owner = match value.key {
            "selinux" => "dir",
            "tag" | "platform" => "oci",
            "devices" => "erofs",
            _ => continue,
        };
        if owner != kind {
            return Err(value.key_fault(format!("`{}` goes with `{owner}`, not with `{kind}`", value.key)));
        }
    }
    Ok(())
}

fn oci_location(
    value: &Value,
    tag: Option<&Value>,
    layer: usize,
    sources: &mut Sources,
) -> Checked<OciLocation> {
    match (scalar::path_text(value)?.strip_prefix("docker://"), tag) {
        (Some(_), Some(tag)) => Err(tag.key_fault("put the tag in the reference, as in `docker://NAME:TAG`")),
        (Some(reference), None)
            if reference.is_empty() || !reference.bytes().all(|b| b.is_ascii_graphic()) =>
        {
            Err(value.must_be("a reference such as `docker://HOST/NAME:TAG`, with no spaces"))
        }
        (Some(reference), None) => Ok(OciLocation::Registry(reference.to_owned())),
        (None, Some(tag)) => Ok(OciLocation::Local {
            path: sources.add(value, Expect::Anything)?,
            tag: Some(scalar::path_text(tag)?.to_owned()),
        }),
        (None, None) => sources.add_tagged(value, layer),
    }
}

/// Compiles the patterns of one manifest, and counts them against the limits.
#[derive(Default)]
pub(super) struct Patterns {
    count: usize,
    bytes: usize,
}

impl Patterns {
    fn admit<'a>(&mut self, value: &Value<'a>) -> Checked<&'a str> {
        let pattern = scalar::path_text(value)?;
        self.count += 1;
        self.bytes += pattern.len();
        if self.count > MAX_PATTERNS || self.bytes > MAX_PATTERN_BYTES {
            let size = MAX_PATTERN_BYTES >> 20;
            Err(value.fault(format!("a manifest can have {MAX_PATTERNS} patterns, of {size} MiB in all")))
        } else if pattern.matches('{').count() > MAX_BRACES {
            Err(value.fault(format!("a pattern can have {MAX_BRACES} pairs of braces; split this one")))
        } else {
            Ok(pattern)
        }
    }

    fn excludes(&mut self, list: &Value) -> Checked<Excludes> {
        let patterns = list.list(|value| self.admit(value).map(str::to_owned))?;
        Excludes::new(patterns).map_err(|error| {
            let alone = |value: &Value| {
                Excludes::new(vec![value.string()?.to_owned()])
                    .map_err(|error| value.fault(format!("invalid pattern: {error}")))
            };
            list.list(alone).err().unwrap_or_else(|| list.fault(format!("invalid patterns: {error}")))
        })
    }

    pub fn removal(&mut self, value: &Value) -> Checked<Removal> {
        let pattern = self.admit(value)?;
        if scalar::image_path(value)?.is_empty() {
            return Err(value.fault("the root cannot be removed; `\"/*\"` empties it"));
        }
        Removal::new(pattern)
            .map_err(|error| value.fault(format!("invalid pattern {}: {}", quote(pattern), error.kind())))
    }
}
