//! Reading in large pieces, and perhaps on another thread, for a consumer that reads in small ones.

use std::io::{self, Read};
use std::sync::mpsc;
use std::thread;

const PIECE_SIZE: usize = 256 << 10;
/// How many pieces may wait for the consumer.
const BACKLOG: usize = 8;

/// Where a stream is decompressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Decoding {
    /// On the calling thread.
    Inline,
    /// On a thread of its own, while the calling one parses, digests and feeds the sink.
    Threaded,
}

/// Calls `consume` with a reader that yields what `input` does. An error comes after all the bytes that
/// were read before it, so the consumer can tell where it happened.
pub(super) fn read_ahead<T>(
    mut input: impl Read + Send,
    decoding: Decoding,
    consume: impl FnOnce(&mut dyn Read) -> T,
) -> io::Result<T> {
    if decoding == Decoding::Inline {
        return Ok(consume(&mut Pieces::new(|spent: Piece| spent.refill(&mut input))));
    }
    let (full_sender, full) = mpsc::sync_channel(BACKLOG);
    let (spent_sender, spent) = mpsc::channel::<Piece>();
    thread::scope(|scope| {
        thread::Builder::new().name("decode".to_owned()).spawn_scoped(scope, move || {
            loop {
                let piece = spent.try_recv().unwrap_or_default().refill(&mut input);
                let is_last = piece.end.is_some();
                if full_sender.send(piece).is_err() || is_last {
                    break;
                }
            }
        })?;
        // Dropping this closure closes the channel, which stops a thread that is not done.
        let exchange = move |spent| {
            let _ = spent_sender.send(spent);
            let stopped =
                |_| Piece { end: Some(Err(io::Error::other("the decoder stopped"))), ..Piece::default() };
            full.recv().unwrap_or_else(stopped)
        };
        Ok(consume(&mut Pieces::new(exchange)))
    })
}

#[derive(Default)]
struct Piece {
    buffer: Vec<u8>,
    filled: usize,
    /// How the input ended, if it did so after this piece.
    end: Option<io::Result<()>>,
}

impl Piece {
    fn refill(mut self, input: &mut impl Read) -> Self {
        self.buffer.resize(PIECE_SIZE, 0);
        self.filled = 0;
        while self.filled < PIECE_SIZE && self.end.is_none() {
            match input.read(&mut self.buffer[self.filled..]) {
                Ok(0) => self.end = Some(Ok(())),
                Ok(count) => self.filled += count,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => self.end = Some(Err(cause)),
            }
        }
        self
    }
}

struct Pieces<X> {
    /// Trades a spent piece for the next.
    exchange: X,
    piece: Piece,
    taken: usize,
}

impl<X: FnMut(Piece) -> Piece> Pieces<X> {
    fn new(exchange: X) -> Self {
        Self { exchange, piece: Piece::default(), taken: 0 }
    }
}

impl<X: FnMut(Piece) -> Piece> Read for Pieces<X> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.taken == self.piece.filled {
            match &mut self.piece.end {
                Some(Ok(())) => return Ok(0),
                // The first caller gets the error itself, and any later one its kind.
                Some(Err(cause)) => return Err(std::mem::replace(cause, cause.kind().into())),
                None => (self.piece, self.taken) = ((self.exchange)(std::mem::take(&mut self.piece)), 0),
            }
        }
        let count = (&self.piece.buffer[self.taken..self.piece.filled]).read(buffer)?;
        self.taken += count;
        Ok(count)
    }
}
