//! LZ4 blocks, and cutting one short so that it fills a given size.

/// The format wants a block to end in five literals, twelve bytes after the last match starts.
const FINAL_LITERALS: usize = 12;

/// Compresses into the front of `scratch`, which only ever grows.
pub(super) fn compress<'a>(data: &[u8], scratch: &'a mut Vec<u8>) -> &'a [u8] {
    let room = lz4_flex::block::get_maximum_output_size(data.len());
    if scratch.len() < room {
        scratch.resize(room, 0);
    }
    let len = lz4_flex::block::compress_into(data, scratch).expect("the buffer has the largest size");
    &scratch[..len]
}

/// For packs. They hold whole tails, so they cannot be cut to fill their blocks, and a deeper search
/// than `lz4_flex` has more than makes up for the padding.
pub(super) fn compress_harder<'a>(data: &[u8], scratch: &'a mut Vec<u8>) -> std::io::Result<&'a [u8]> {
    scratch.clear();
    lzzzz::lz4_hc::compress_to_vec(data, scratch, 3)?;
    Ok(scratch)
}

/// Writes to `out` a block of at most `size` bytes for a prefix of `data`, and returns the prefix's
/// length. `block` is all of `data` compressed, and is longer than `size`.
///
/// Matches only look back, so the sequences that fit stay as they are, and literals fill the rest.
pub(super) fn truncate(block: &[u8], data: &[u8], size: usize, out: &mut Vec<u8>) -> usize {
    let (mut kept, mut decoded) = (0, 0);
    while let Some((end, len)) = sequence(block, kept) {
        if end + 1 + FINAL_LITERALS > size || decoded + len + FINAL_LITERALS > data.len() {
            break;
        }
        (kept, decoded) = (end, decoded + len);
    }
    let room = size - kept;
    let encoded_len =
        |literals: usize| 1 + literals.checked_sub(15).map_or(0, |more| more / 255 + 1) + literals;
    let most = room.min(data.len() - decoded);
    let literals = (0..=most).rev().find(|&literals| encoded_len(literals) <= room).unwrap_or(0);

    out.clear();
    out.extend(&block[..kept]);
    out.push((literals.min(15) as u8) << 4);
    if let Some(more) = literals.checked_sub(15) {
        out.extend(std::iter::repeat_n(255, more / 255));
        out.push((more % 255) as u8);
    }
    out.extend(&data[decoded..][..literals]);
    decoded + literals
}

/// Where the sequence at `at` ends and how much it decodes to; `None` for the last, which has no match.
fn sequence(block: &[u8], mut at: usize) -> Option<(usize, usize)> {
    let length = |nibble: u8, at: &mut usize| {
        let mut len = usize::from(nibble);
        let mut more = nibble == 15;
        while more {
            let byte = *block.get(*at)?;
            *at += 1;
            len += usize::from(byte);
            more = byte == 255;
        }
        Some(len)
    };
    let token = *block.get(at)?;
    at += 1;
    let literals = length(token >> 4, &mut at)?;
    at += literals + 2;
    let matched = length(token & 15, &mut at)? + 4;
    (at <= block.len()).then_some((at, literals + matched))
}
