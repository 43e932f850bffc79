//! Telling that a file of the host has not changed, without reading it.

use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, CWD, FileType, Statx, StatxFlags, StatxTimestamp};
use rustix::io::Errno;

/// A file's device, inode, mtime and ctime. An edit can keep the size and the mtime, but nothing
/// can keep the ctime.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Stamp(pub [u8; 32]);

impl Stamp {
    pub(super) fn of(stat: &Statx) -> Self {
        let time = |time: StatxTimestamp| (time.tv_sec as u64) << 30 | u64::from(time.tv_nsec);
        let (device, inode) = identity(stat);
        let words = [device, inode, time(stat.stx_mtime), time(stat.stx_ctime)].map(u64::to_le_bytes);
        Self(std::array::from_fn(|at| words[at / 8][at % 8]))
    }

    /// One stamp for all these files; `None` unless each is a regular file and settled.
    pub fn of_paths<'a>(paths: impl IntoIterator<Item = &'a Path>) -> Option<Self> {
        let now = SystemTime::now();
        paths.into_iter().try_fold(Self([0; 32]), |all, path| {
            let stat =
                stat_followed(path).ok().filter(|stat| file_type(stat).is_file() && is_settled(stat, now))?;
            Some(all.and(&Self::of(&stat).0).and(&stat.stx_size.to_le_bytes()))
        })
    }

    /// A stamp that depends on this one and on `more`.
    pub fn and(self, more: &[u8]) -> Self {
        Self(blake3::keyed_hash(&self.0, more).into())
    }
}

/// Whether a change after `now` must give the file another ctime. File systems' clocks move in
/// ticks, so a second change within the tick of the last one can leave no trace.
pub(super) fn is_settled(stat: &Statx, now: SystemTime) -> bool {
    let StatxTimestamp { tv_sec, tv_nsec, .. } = stat.stx_ctime;
    // Whole seconds suggest a file system that has no finer times; FAT counts in twos.
    let tick = Duration::from_millis(if tv_nsec == 0 { 2100 } else { 50 });
    let changed = Duration::new(tv_sec.max(0) as u64, tv_nsec);
    now.duration_since(SystemTime::UNIX_EPOCH).is_ok_and(|now| changed + tick < now)
}

pub(super) fn identity(stat: &Statx) -> (u64, u64) {
    (u64::from(stat.stx_dev_major) << 32 | u64::from(stat.stx_dev_minor), stat.stx_ino)
}

pub(super) fn file_type(stat: &Statx) -> FileType {
    FileType::from_raw_mode(stat.stx_mode.into())
}

pub(super) fn stat_open(file: impl AsFd) -> Result<Statx, Errno> {
    rustix::fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS)
}

pub(super) fn stat_followed(path: &Path) -> Result<Statx, Errno> {
    rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::BASIC_STATS)
}
