//! From a file's bytes to UTF-8 text with `\n` line ends.

/// Text that cannot be decoded to its end.
pub(super) struct Undecodable {
    /// What came before the fault.
    pub before: String,
    pub message: String,
}

pub(super) fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    // TOML starts with an ASCII character and holds no NUL, so no byte-order mark is needed.
    let decoded = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            Err((String::new(), "this is neither UTF-8 nor UTF-16 text".to_owned()))
        }
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    let tidy = |text: String| text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
    decoded.map(tidy).map_err(|(before, problem)| Undecodable {
        before: tidy(before),
        message: format!("{problem}; save the manifest as UTF-8"),
    })
}

/// The text, or as much as is valid and what is wrong after that.
type Decoded = Result<String, (String, String)>;

fn utf8(bytes: &[u8]) -> Decoded {
    let Some(chunk) = bytes.utf8_chunks().next() else { return Ok(String::new()) };
    match chunk.invalid().first() {
        None => Ok(chunk.valid().to_owned()),
        Some(byte) => Err((chunk.valid().to_owned(), format!("the byte {byte:#04X} here is not UTF-8"))),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Decoded {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match character {
            Ok(character) => text.push(character),
            Err(_) => return Err((text, "the UTF-16 text has half a surrogate pair here".to_owned())),
        }
    }
    if rest.is_empty() {
        Ok(text)
    } else {
        Err((text, "the UTF-16 text ends in half a character".to_owned()))
    }
}
