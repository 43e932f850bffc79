//! Real trees, beside the peers.

use anyhow::Result;

use crate::measure::{Bench, Case, Fleet, Table, Tree, image};

/// Puts the sources in the page cache. GNU tar would not read them for `/dev/null` itself.
pub const WARM: &str = r#"tar -C "$TREE" -c . | cat >/dev/null"#;

pub fn build(bench: &Bench, fleet: &Fleet) -> Result<Table> {
    bench.write("fleet.toml", fleet.manifest())?;
    let chunked = r#"mkfs.erofs --quiet --chunksize=4096 --blobdev out/blob out/image "$TREE""#;
    let squashed = r#"mksquashfs "$TREE" out/image -quiet -no-progress -comp zstd -Xcompression-level 3"#;
    let fresh = format!("rm -rf out; mkdir out; {WARM}");
    let cases = [
        Case::fresh("mkfs.erofs, 4 KiB chunks", chunked).after(&format!("{fresh}; touch out/blob")),
        Case::build("plain", "fleet.toml").after(&fresh),
        Case::build("plain, unchanged rebuild", "fleet.toml").after(""),
        Case::fresh("the disk alone: copy and sync that store", "sh -c 'cp -r old/blobs out; sync'")
            .after("rm -rf old; mv out old; mkdir out; cat old/blobs/*/* >/dev/null"),
        Case::build("plain, one thread", "fleet.toml --jobs 1").after(&format!("rm -rf old; {fresh}")),
        Case::build("LZ4", "fleet.toml --compression lz4").after(&fresh),
        Case::build("zstd", "fleet.toml --compression zstd").after(&fresh),
        Case::fresh("mksquashfs, zstd level 3", squashed).after(&fresh),
    ];
    let bytes: u64 = fleet.images.iter().map(|tree| tree.bytes).sum();
    bench.compare(
        &format!("{}: {} images, {} MiB of files", fleet.name, fleet.images.len(), bytes >> 20),
        &fleet.path,
        &cases,
    )
}

pub fn tar(bench: &Bench, tree: &Tree) -> Result<()> {
    bench.shell(r#"tar -C "$TREE" -czf layer.tar.gz ."#, &tree.path)?;
    bench.write("fleet.toml", image(&tree.name, "tar", "layer.tar.gz"))?;
    let cases = [
        Case::fresh(
            "mkfs.erofs --tar=f --ungzip",
            "mkfs.erofs --quiet --tar=f --ungzip out/image layer.tar.gz",
        ),
        Case::build("plain", "fleet.toml"),
    ];
    bench.compare(&format!("{} from a .tar.gz", tree.name), &tree.path, &cases).map(drop)
}
