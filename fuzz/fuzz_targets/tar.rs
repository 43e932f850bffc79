#![no_main]

libfuzzer_sys::fuzz_target!(|archive: &[u8]| erofs_compose::fuzz_tar(archive));
