//! Opening an image, and finding bytes on its devices.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;

use super::device::Device;
use super::header::Header;
use super::metadata::Metadata;
use super::xattr::LongPrefix;
use super::{Codec, DeviceId, Error, ErrorKind, Inode, Nid, Pool, Result, Slot};
use crate::erofs::format::{Algorithm, Superblock, incompat};

/// An EROFS image with its extra devices, open for reading. Threads can share it.
///
/// Paths are bytes and start at the image's root, with or without a leading `/`.
///
/// ```no_run
/// use std::io::Read;
///
/// use erofs_compose::erofs::Image;
///
/// let image = Image::open("web.erofs", &["web.blob"])?;
/// let inode = image.lookup(b"/etc/os-release", true)?;
/// let mut text = String::new();
/// image.open_file(&inode)?.read_to_string(&mut text)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Image {
    header: Header,
    primary: Device,
    /// One for each slot, or none if only the metadata is wanted.
    devices: Vec<Device>,
    /// The slots' ranges of blocks in the unified address space, sorted.
    unified: Vec<(Range<u64>, DeviceId)>,
    pub(super) pool: Pool,
    /// Read on first use, since they may be in the packed inode, on a device that is absent.
    pub(super) long_prefixes: OnceLock<Vec<LongPrefix>>,
}

impl Image {
    /// Opens an image and its extra devices, given in the order of its device table. Each can be a
    /// file or a block device. The checksum and the number and sizes of the devices are checked, and
    /// so is their order if the table gives their digests.
    pub fn open(path: impl AsRef<Path>, devices: &[impl AsRef<Path>]) -> Result<Self> {
        Self::open_files(path.as_ref(), devices, None)
    }

    /// Like [`Image::open`], for an image in memory.
    pub fn from_bytes(primary: Vec<u8>, devices: Vec<Vec<u8>>) -> Result<Self> {
        let devices =
            (devices.into_iter().enumerate()).map(|(slot, bytes)| Ok(Device::in_memory(slot + 1, bytes)));
        Self::new(Device::in_memory(0, primary), Pool::new())?.attach(devices)
    }

    /// Like [`Image::open`], but the image holds no descriptor and no cache of its own.
    pub(crate) fn open_pooled(pool: &Pool, path: &Path, devices: &[impl AsRef<Path>]) -> Result<Self> {
        Self::open_files(path, devices, Some(pool))
    }

    /// Opens the primary alone. Reading data that is on another device fails.
    pub fn open_metadata(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let primary = Device::open(path, None).map_err(|cause| Error::new(path, ErrorKind::Io(cause)))?;
        Self::new(primary, Pool::new())
    }

    fn open_files(path: &Path, devices: &[impl AsRef<Path>], pool: Option<&Pool>) -> Result<Self> {
        let open =
            |file: &Path| Device::open(file, pool).map_err(|cause| Error::new(path, ErrorKind::Io(cause)));
        let image = Self::new(open(path)?, pool.cloned().unwrap_or_else(Pool::new))?;
        image.attach(devices.iter().map(|device| open(device.as_ref())))
    }

    fn new(primary: Device, pool: Pool) -> Result<Self> {
        let header = Header::read(&mut Metadata::new(&primary, &pool))?;
        let mut unified: Vec<_> = (header.slots.iter().zip(1..=u16::MAX))
            .filter_map(|(slot, number)| Some((slot.unified_range()?, DeviceId(number))))
            .collect();
        unified.sort_by_key(|(range, _)| range.start);
        let image =
            Self { header, primary, devices: Vec::new(), unified, pool, long_prefixes: OnceLock::new() };
        if let Some([(_, a), (_, b)]) = image.unified.array_windows().find(|[a, b]| a.0.end > b.0.start) {
            return Err(image.corrupt(format!("the unified addresses of {a} and {b} overlap")));
        }
        image.check_size(&image.primary, image.superblock().blocks.get(), false)?;
        Ok(image)
    }

    fn attach(mut self, devices: impl ExactSizeIterator<Item = Result<Device>>) -> Result<Self> {
        let (expected, given) = (self.slots().len(), devices.len());
        if expected != given {
            return Err(self.error(ErrorKind::DeviceCount { expected, given }));
        }
        self.devices = devices.collect::<Result<_>>()?;
        for (device, slot) in self.devices.iter().zip(self.slots()) {
            // Other devices can be longer than their data: partitions, or tars with their padding.
            self.check_size(device, slot.blocks, device.is_regular_file && slot.has_digest_tag())?;
        }
        self.check_device_order()?;
        Ok(self)
    }

    /// Devices of one size pass every other check in any order, and then give wrong bytes. Only those
    /// are read, and not even those if their file names are their tags, as in a store.
    fn check_device_order(&self) -> Result<()> {
        let tagged = || self.slots().iter().zip(&self.devices).filter(|(slot, _)| slot.has_digest_tag());
        for (slot, device) in tagged() {
            if device.path.file_name().is_some_and(|name| name.as_encoded_bytes() == slot.tag) {
                continue;
            }
            let rivals = || {
                let others = self.slots().iter().enumerate();
                others.filter(|(_, other)| other.blocks == slot.blocks && other.tag != slot.tag)
            };
            if rivals().next().is_none() {
                continue;
            }
            let digest = device.digest(self.bytes_in(slot.blocks));
            let hex = digest.map_err(|cause| self.error(ErrorKind::Io(cause)))?.hex();
            if let Some((place, _)) = rivals().find(|(_, other)| other.tag == hex.as_bytes()) {
                return Err(
                    self.error(ErrorKind::DeviceOrder { path: device.path.clone(), number: place + 1 })
                );
            }
        }
        Ok(())
    }

    fn check_size(&self, device: &Device, blocks: u32, exact: bool) -> Result<()> {
        let (expected, actual) = (self.bytes_in(blocks), device.len);
        if actual < expected || (exact && actual != expected) {
            return Err(self.error(ErrorKind::DeviceSize { path: device.path.clone(), expected, actual }));
        }
        Ok(())
    }

    /// The primary's path, for messages.
    pub(crate) fn path(&self) -> &Path {
        &self.primary.path
    }

    pub(crate) fn superblock(&self) -> &Superblock {
        &self.header.superblock
    }

    pub(crate) fn block_size(&self) -> u32 {
        1 << self.superblock().block_size_bits
    }

    pub(crate) fn slots(&self) -> &[Slot] {
        &self.header.slots
    }

    /// An image without compression configs implies LZ4, whether or not it uses it.
    pub(crate) fn codecs(&self) -> &[Codec] {
        &self.header.codecs
    }

    pub(crate) fn codec(&self, algorithm: Algorithm) -> Option<&Codec> {
        self.codecs().iter().find(|codec| codec.algorithm == algorithm)
    }

    /// The nameless file that holds the fragments of other files.
    pub(crate) fn packed_inode(&self) -> Result<Option<Inode>> {
        let nid = self.superblock().packed_nid.get();
        (self.has_feature(incompat::FRAGMENTS) && nid != 0).then(|| self.inode(Nid(nid))).transpose()
    }

    /// `feature` is one of [`incompat`].
    pub(crate) fn has_feature(&self, feature: u32) -> bool {
        self.superblock().feature_incompat.get() & feature != 0
    }

    pub(crate) fn error(&self, kind: ErrorKind) -> Error {
        Error::new(self.path(), kind)
    }

    pub(super) fn corrupt(&self, problem: String) -> Error {
        self.error(ErrorKind::Corrupt(problem))
    }

    pub(super) fn metadata(&self) -> Metadata<'_> {
        Metadata::new(&self.primary, &self.pool)
    }

    pub(super) fn bytes_in(&self, blocks: u32) -> u64 {
        u64::from(blocks) << self.superblock().block_size_bits
    }

    /// The device and the block on it where `len` bytes of `inode` are. Addresses on the primary
    /// are unified: those that fall in a slot's range mean that device.
    pub(super) fn locate(
        &self,
        inode: &Inode,
        device: DeviceId,
        block: u32,
        len: u64,
    ) -> Result<(DeviceId, u32)> {
        let (device, block) = match device {
            DeviceId::PRIMARY => self.resolve_unified(block),
            _ => (device, block),
        };
        let size = match device.slot().map(|slot| self.slots().get(slot)) {
            None => self.primary.len,
            // mkfs.erofs 1.5 leaves the size out.
            Some(Some(Slot { blocks: 0, .. })) => self.device(device).map_or(u64::MAX, |open| open.len),
            Some(Some(slot)) => self.bytes_in(slot.blocks),
            Some(None) => {
                return Err(self.corrupt_inode(inode.nid(), format!("uses {device}, which has no slot")));
            }
        };
        if self.bytes_in(block) + len > size {
            let problem = format!("has {len} bytes at block {block} of {device}, which ends at byte {size}");
            return Err(self.corrupt_inode(inode.nid(), problem));
        }
        Ok((device, block))
    }

    fn resolve_unified(&self, block: u32) -> (DeviceId, u32) {
        let candidate = self.unified.partition_point(|(range, _)| range.end <= block.into());
        match self.unified.get(candidate) {
            Some((range, device)) if range.start <= block.into() => (*device, block - range.start as u32),
            _ => (DeviceId::PRIMARY, block),
        }
    }

    pub(super) fn device(&self, id: DeviceId) -> Result<&Device> {
        let Some(slot) = id.slot() else { return Ok(&self.primary) };
        self.devices.get(slot).ok_or_else(|| self.error(ErrorKind::DeviceAbsent(id.0)))
    }

    /// Reads a device's bytes as they are.
    pub(crate) fn read_device(&self, id: DeviceId, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.device(id)?.read_exact_at(buffer, offset).map_err(|cause| self.error(ErrorKind::Io(cause)))
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Image").field("path", &self.path()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crafted::Index::Head;
    use crate::crafted::{BLOCK, Crafted, HOLE, Node};
    use crate::sample::{Scratch, noise};

    #[test]
    fn pooled_images_share_few_descriptors() {
        let (scratch, pool) = (Scratch::new(), Pool::new());
        let shared = noise(0, BLOCK);
        std::fs::write(scratch.join("shared"), &shared).unwrap();
        let open = |seed| {
            let crafted = Crafted::new(&[shared.clone(), noise(seed, BLOCK)])
                .with("file", Node::chunked(&[(2, 0), (1, 0)]));
            let (primary, own) =
                (scratch.join(&format!("primary-{seed}")), scratch.join(&format!("own-{seed}")));
            std::fs::write(&primary, crafted.primary()).unwrap();
            std::fs::write(&own, &crafted.devices[1]).unwrap();
            Image::open_pooled(&pool, &primary, &[scratch.join("shared"), own]).unwrap()
        };
        let images: Vec<_> = (1..300).map(open).collect();
        for (image, seed) in images.iter().zip(1..) {
            let mut bytes = vec![0; 2 * BLOCK];
            image.open_file(&image.lookup(b"file", false).unwrap()).unwrap().read_at(&mut bytes, 0).unwrap();
            assert!(bytes == [noise(seed, BLOCK), shared.clone()].concat());
        }
        let descriptors = std::fs::read_dir("/proc/self/fd").unwrap();
        let targets = descriptors.filter_map(|entry| entry.ok()?.path().read_link().ok());
        assert!(targets.filter(|target| target.starts_with(scratch.join(""))).count() <= 128);
    }

    #[test]
    fn the_primary_alone_tells_which_devices_a_file_uses() {
        let mut crafted = Crafted::new(&vec![vec![0; BLOCK]; 3]);
        crafted.packed =
            crafted.add(Node::compressed(2 * BLOCK, 0, None, &[Head(0, 0, (1, 0)), Head(0, 0, (2, 0))]));
        let crafted = crafted
            .with("chunks", Node::chunked(&[HOLE, (3, 0)]))
            .with("fragment", Node::fragment(96, 4000))
            .with("straddling", Node::fragment(97, 4000));
        let scratch = Scratch::new();
        std::fs::write(scratch.join("primary"), crafted.primary()).unwrap();
        let image = Image::open_metadata(scratch.join("primary")).unwrap();
        for (name, devices) in [("chunks", &[3][..]), ("fragment", &[1]), ("straddling", &[1, 2])] {
            let inode = image.lookup(name.as_bytes(), false).unwrap();
            assert!(image.devices_used(&inode).unwrap().iter().map(|device| &device.0).eq(devices), "{name}");
            let error = image.open_file(&inode).unwrap().read_at(&mut [0; 2 * BLOCK], 0).unwrap_err();
            assert!(matches!(*error.kind(), ErrorKind::DeviceAbsent(number) if number == devices[0]));
        }
    }
}
