//! A checked manifest. Paths on the host are absolute; paths in an image are spelled like
//! [`Change::path`](crate::tree::Change::path).

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::load::Origin;
use crate::oci::Platform;
use crate::settings::Requested;
use crate::tree::{DeviceNumber, Excludes, Removal, Timestamp, Xattr};

/// A checked description of a fleet of images.
#[derive(Debug, Clone)]
pub struct Manifest {
    pub(crate) store: PathBuf,
    pub(crate) settings: Requested,
    /// In the manifest's order. `from` never forms a cycle.
    pub(crate) images: Vec<ImagePlan>,
    pub(super) warnings: Vec<String>,
    pub(super) origin: Origin,
}

#[derive(Debug, Clone)]
pub(crate) struct ImagePlan {
    pub name: String,
    /// An index into [`Manifest::images`].
    pub from: Option<usize>,
    pub private: bool,
    pub mtime: Option<Timestamp>,
    /// The platform to record, and to pick from `oci` layers that name none.
    pub platform: Option<Platform>,
    pub config: ConfigPlan,
    pub layers: Vec<LayerPlan>,
    pub remove: Vec<Removal>,
    pub entries: Vec<EntryPlan>,
}

/// Overrides for the `config` object of an OCI image configuration.
#[derive(Debug, Clone, Default)]
pub(crate) struct ConfigPlan {
    pub entrypoint: Option<Vec<String>>,
    pub cmd: Option<Vec<String>>,
    /// Each is `NAME=VALUE`, and replaces an inherited one of that name.
    pub env: Vec<String>,
    pub user: Option<String>,
    pub working_dir: Option<String>,
    pub stop_signal: Option<String>,
    pub labels: BTreeMap<String, String>,
    /// Each is `PORT/PROTOCOL`.
    pub exposed_ports: Vec<String>,
    pub volumes: Vec<String>,
}

#[derive(Debug, Clone)]
pub(crate) struct LayerPlan {
    pub source: LayerSource,
    pub at: Vec<u8>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub exclude: Excludes,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum LayerSource {
    /// `selinux` says whether the host's `security.selinux` labels are kept.
    Dir {
        path: PathBuf,
        selinux: bool,
    },
    Tar(PathBuf),
    Oci {
        location: OciLocation,
        platform: Option<Platform>,
    },
    Erofs {
        image: PathBuf,
        devices: Vec<PathBuf>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum OciLocation {
    /// A layout folder or an archive.
    Local { path: PathBuf, tag: Option<String> },
    /// What follows `docker://`.
    Registry(String),
}

#[derive(Debug, Clone)]
pub(crate) struct EntryPlan {
    pub path: Vec<u8>,
    /// `None` changes the node that is already there.
    pub kind: Option<EntryKind>,
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mtime: Option<Timestamp>,
    /// Added to the node's own. `capabilities` is here, as `security.capability`.
    pub xattrs: Vec<Xattr>,
}

#[derive(Debug, Clone)]
pub(crate) enum EntryKind {
    Text(Vec<u8>),
    Source(PathBuf),
    Directory,
    Symlink(Vec<u8>),
    Hardlink(Vec<u8>),
    CharDevice(DeviceNumber),
    BlockDevice(DeviceNumber),
    Fifo,
    Socket,
}
