//! The headers of a PAX archive.

use std::fmt::Write;

use crate::tree::{DeviceNumber, Timestamp};

pub(super) const BLOCK_SIZE: usize = 512;

/// The `typeflag` of a header.
#[derive(Debug, Clone, Copy)]
pub(super) enum EntryType {
    File = b'0' as isize,
    HardLink = b'1' as isize,
    Symlink = b'2' as isize,
    CharDevice = b'3' as isize,
    BlockDevice = b'4' as isize,
    Directory = b'5' as isize,
    Fifo = b'6' as isize,
    Extended = b'x' as isize,
}

/// The offset and length of each field of a ustar header that we fill.
mod field {
    pub type Field = (usize, usize);
    pub const NAME: Field = (0, 100);
    pub const MODE: Field = (100, 8);
    pub const UID: Field = (108, 8);
    pub const GID: Field = (116, 8);
    pub const SIZE: Field = (124, 12);
    pub const MTIME: Field = (136, 12);
    pub const CHECKSUM: Field = (148, 8);
    pub const TYPE: Field = (156, 1);
    pub const LINK: Field = (157, 100);
    pub const MAGIC: Field = (257, 8);
    pub const MAJOR: Field = (329, 8);
    pub const MINOR: Field = (337, 8);
}

/// One entry's header. What does not fit in the ustar block goes into records before it.
pub(super) struct Header {
    block: [u8; BLOCK_SIZE],
    records: Vec<u8>,
    has_binary_name: bool,
}

impl Header {
    pub fn new(name: &[u8], permissions: u16, [uid, gid]: [u32; 2], mtime: Timestamp) -> Self {
        let mut header = Self { block: [0; BLOCK_SIZE], records: Vec::new(), has_binary_name: false };
        header.put(field::MAGIC, b"ustar\x0000");
        header.text(field::NAME, "path", name);
        header.octal(field::MODE, permissions.into());
        header.number(field::UID, "uid", uid.into());
        header.number(field::GID, "gid", gid.into());
        header.set_size(0);
        let fits = header.octal(field::MTIME, mtime.seconds.try_into().unwrap_or(0));
        if !fits || mtime.seconds < 0 || mtime.nanoseconds != 0 {
            header.record(b"mtime", decimal_time(mtime).as_bytes());
        }
        header
    }

    pub fn set_size(&mut self, size: u64) {
        self.number(field::SIZE, "size", size);
    }

    pub fn set_link(&mut self, target: &[u8]) {
        self.text(field::LINK, "linkpath", target);
    }

    pub fn set_device(&mut self, number: DeviceNumber) {
        self.octal(field::MAJOR, number.major.into());
        self.octal(field::MINOR, number.minor.into());
    }

    /// A record whose value is a file name.
    pub fn name_record(&mut self, key: &str, name: &[u8]) {
        self.has_binary_name |= str::from_utf8(name).is_err();
        self.record(key.as_bytes(), name);
    }

    pub fn record(&mut self, key: &[u8], value: &[u8]) {
        self.records.extend(record(key, value));
    }

    /// Whole blocks.
    pub fn finish(mut self, entry_type: EntryType) -> Vec<u8> {
        let mut bytes = Vec::new();
        if self.has_binary_name {
            self.records.splice(..0, record(b"hdrcharset", b"BINARY"));
        }
        if !self.records.is_empty() {
            let mut extended = Self::new(b"PaxHeader", 0o644, [0, 0], Timestamp::default());
            extended.set_size(self.records.len() as u64);
            bytes = extended.finish(EntryType::Extended);
            bytes.append(&mut self.records);
            bytes.resize(bytes.len().next_multiple_of(BLOCK_SIZE), 0);
        }
        self.put(field::TYPE, &[entry_type as u8]);
        self.put(field::CHECKSUM, &[b' '; 8]);
        let checksum: u32 = self.block.iter().map(|&byte| u32::from(byte)).sum();
        self.put(field::CHECKSUM, format!("{checksum:06o}\0").as_bytes());
        bytes.extend(self.block);
        bytes
    }

    fn text(&mut self, field: field::Field, key: &str, text: &[u8]) {
        self.put(field, &text[..text.len().min(field.1)]);
        if text.len() > field.1 {
            self.name_record(key, text);
        }
    }

    fn number(&mut self, field: field::Field, key: &str, value: u64) {
        if !self.octal(field, value) {
            self.record(key.as_bytes(), value.to_string().as_bytes());
        }
    }

    /// A value that does not fit is written as the largest that does, so no owner turns into root.
    fn octal(&mut self, field: field::Field, value: u64) -> bool {
        let digits = field.1 - 1;
        let largest = (1 << (3 * digits)) - 1;
        self.put(field, format!("{:0digits$o}", value.min(largest)).as_bytes());
        value <= largest
    }

    fn put(&mut self, (offset, _): field::Field, bytes: &[u8]) {
        self.block[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

/// `LENGTH KEY=VALUE\n`, where the length counts its own digits.
fn record(key: &[u8], value: &[u8]) -> Vec<u8> {
    let digits = |number: usize| number.ilog10() as usize + 1;
    let rest = key.len() + value.len() + 3;
    let len = rest + digits(rest + digits(rest));
    [format!("{len} ").as_bytes(), key, b"=", value, b"\n"].concat()
}

fn decimal_time(time: Timestamp) -> String {
    let total = i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanoseconds);
    let sign = if total < 0 { "-" } else { "" };
    let text = format!("{sign}{}.{:09}", total.abs() / 1_000_000_000, total.abs() % 1_000_000_000);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// A POSIX ACL in Linux's binary form, as the text that tar programs keep. `None` if it is malformed.
pub(super) fn acl_text(acl: &[u8]) -> Option<String> {
    let (entries, []) = acl.strip_prefix(&2u32.to_le_bytes())?.as_chunks::<8>() else { return None };
    let mut text = String::new();
    for &[tag, tag_high, permissions, _, a, b, c, d] in entries {
        let id = u32::from_le_bytes([a, b, c, d]);
        match (tag, tag_high) {
            (0x01, 0) => write!(text, "user::"),
            (0x02, 0) => write!(text, "user:{id}:"),
            (0x04, 0) => write!(text, "group::"),
            (0x08, 0) => write!(text, "group:{id}:"),
            (0x10, 0) => write!(text, "mask::"),
            (0x20, 0) => write!(text, "other::"),
            _ => return None,
        }
        .ok()?;
        text.extend(
            [(4, 'r'), (2, 'w'), (1, 'x')]
                .map(|(bit, letter)| if permissions & bit != 0 { letter } else { '-' }),
        );
        text.push(',');
    }
    text.pop().map(|_| text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_counts_its_own_digits() {
        for value_len in 0..1100 {
            let record = record(b"k", &vec![b'v'; value_len]);
            assert!(record.starts_with(format!("{} k=", record.len()).as_bytes()), "{value_len}");
        }
    }

    #[test]
    fn times_before_1970_count_their_fraction_backwards() {
        let text = |seconds, nanoseconds| decimal_time(Timestamp { seconds, nanoseconds });
        assert_eq!(text(-2, 750_000_000), "-1.25");
        assert_eq!(text(-1, 999_999_999), "-0.000000001");
        assert_eq!(text(-100, 0), "-100");
        assert_eq!(text(10, 5), "10.000000005");
    }
}
