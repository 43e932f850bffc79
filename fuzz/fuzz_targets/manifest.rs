#![no_main]

use erofs_compose::manifest::Manifest;

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    // Rendering an error slices the text, so it is fuzzed too.
    let _ = Manifest::parse(text, "/base".as_ref()).map_err(|error| error.to_string());
});
