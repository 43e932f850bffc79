//! Undoing the compression of an archive, which is told by its first bytes and never by its name.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::bufread::GzDecoder;
use zstd::stream::raw::{DParameter, Operation};

use super::tar::starts_with_header;

/// A zstd window or an xz dictionary has at most 2 to the power of this many bytes. It is what
/// `zstd --long` uses, and twice what `xz -9` does.
const MAX_WINDOW_LOG: u32 = 27;
const INPUT_BUFFER: usize = 128 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Codec {
    Plain,
    Gzip,
    Zstd,
    Xz,
}

impl Codec {
    /// The error describes a format that is known but not read.
    fn detect(head: &[u8]) -> Result<Self, &'static str> {
        match head {
            // The first entry's name can begin like any of the others.
            _ if starts_with_header(head) => Ok(Self::Plain),
            [0x1f, 0x8b, ..] => Ok(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Ok(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Ok(Self::Xz),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Err("compressed with bzip2"),
            [0x04, 0x22, 0x4d, 0x18, ..] => Err("compressed with lz4"),
            [b'L', b'Z', b'I', b'P', ..] => Err("compressed with lzip"),
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Err("a zip archive"),
            [b'h', b's', b'q', b's', ..] => Err("a SquashFS image"),
            _ if head.get(1024..1028) == Some(&[0xe2, 0xe1, 0xf5, 0xe0]) => Err("an EROFS image"),
            _ => Ok(Self::Plain),
        }
    }
}

/// An input whose first bytes have been looked at.
pub(super) struct Sniffed<R> {
    head: Vec<u8>,
    rest: R,
}

impl<R: Read> Sniffed<R> {
    pub fn new(mut input: R) -> io::Result<Self> {
        let mut head = Vec::new();
        input.by_ref().take(2048).read_to_end(&mut head)?;
        Ok(Self { head, rest: input })
    }

    /// The error completes "it is ...".
    pub fn codec(&self) -> Result<Codec, &'static str> {
        Codec::detect(&self.head)
    }

    /// The result ends only where the input does, and reports a cut one as `UnexpectedEof`.
    pub fn decode<'a>(self, codec: Codec) -> io::Result<Box<dyn Read + Send + 'a>>
    where
        R: Send + 'a,
    {
        let input = BufReader::with_capacity(INPUT_BUFFER, Cursor::new(self.head).chain(self.rest));
        Ok(match codec {
            Codec::Plain => Box::new(input),
            Codec::Gzip => Box::new(Gzip { member: Some(GzDecoder::new(input)) }),
            Codec::Zstd => {
                let mut context = zstd::stream::raw::Decoder::new()?;
                context.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG))?;
                Box::new(Zstd { input, context, within_frame: false })
            }
            Codec::Xz => {
                // The decoder needs a little more than its dictionary.
                let limit_kib = (1 << (MAX_WINDOW_LOG - 10)) + 1024;
                Box::new(lzma_rust2::XzReader::new_mem_limit(input, true, limit_kib))
            }
        })
    }
}

/// Whether nothing is left but the zeros with which tape-minded tools fill their last block.
fn at_end(input: &mut impl BufRead) -> io::Result<bool> {
    if input.fill_buf()?.first().is_some_and(|&byte| byte != 0) {
        return Ok(false);
    }
    loop {
        let count = match input.fill_buf()? {
            [] => return Ok(true),
            bytes if bytes.iter().all(|&byte| byte == 0) => bytes.len(),
            _ => {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    "stray bytes follow the compressed data",
                ));
            }
        };
        input.consume(count);
    }
}

struct Gzip<R> {
    member: Option<GzDecoder<R>>,
}

impl<R: BufRead> Read for Gzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.member {
            let count = member.read(buffer)?;
            if count > 0 || buffer.is_empty() {
                return Ok(count);
            }
            let ended = at_end(member.get_mut())?;
            self.member = self.member.take().filter(|_| !ended).map(|last| GzDecoder::new(last.into_inner()));
        }
        Ok(0)
    }
}

struct Zstd<R> {
    input: R,
    context: zstd::stream::raw::Decoder<'static>,
    within_frame: bool,
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() && (self.within_frame || !at_end(&mut self.input)?) {
            let input = self.input.fill_buf()?;
            let starved = input.is_empty();
            let status = self.context.run_on_buffers(input, buffer)?;
            self.input.consume(status.bytes_read);
            self.within_frame = status.remaining != 0;
            if status.bytes_written > 0 {
                return Ok(status.bytes_written);
            }
            if starved && self.within_frame {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(0)
    }
}
