//! Files whose data would pass from one blob to another at touching block numbers, which the
//! kernel reads from the wrong blob.

use crate::helpers::{KIB, assert_verifies, devices, image};
use crate::support::needs;
use crate::support::project::{Project, dir_image};
use crate::support::sample::{noise, text};

/// Which images are built before `woven`; the others but `right` are built with it.
#[derive(Clone, Copy, PartialEq)]
enum Blobs {
    NewAndNew,
    OldAndNew,
    OldAndOld,
}

/// In `left` the start ends at block 32. In `right` and in `woven`, the end would start there.
fn plain_sources(project: &Project, blobs: Blobs) {
    let [start, filler, end] = [1, 2, 3].map(|seed| noise(seed, 128 * KIB));
    project.write("left/start", &start);
    // A read past the end of the wrong blob would fail, and the kernel would retry it rightly.
    ["left/then", "woven/then"].iter().for_each(|path| project.write(path, noise(4, 128 * KIB)));
    project.write("right/file", [&filler[..], &end].concat());
    if blobs != Blobs::OldAndOld {
        project.write("woven/a-filler", &filler);
    }
    project.write("woven/joined", [&start[..], &end].concat());
    project.write("woven/with-a-hole", [&start[..], &[0; 8 * KIB], &end].concat());
}

/// Many ends follow one another in a blob, so some start where the shared start stops.
fn compressed_sources(project: &Project) {
    let start = text(1, 160 * KIB);
    project.write("left/start", &start);
    for number in 0..30 {
        let (stop, end) = (start.len() - number % 5 * 4 * KIB, text(10 + number as u64, 12 * KIB));
        project.write(&format!("right/{number:02}"), [&start[stop - 16 * KIB..stop], &end].concat());
        project.write(&format!("woven/{number:02}"), [&start[..stop], &end].concat());
    }
}

fn check(blobs: Blobs, codec: &str) {
    let project = Project::new();
    if codec == "none" {
        plain_sources(&project, blobs)
    } else {
        compressed_sources(&project)
    }
    let manifest = format!("compression = {codec:?}\nchunk-size = 4096\ncluster-size = 8192\n")
        + &["left", "right", "woven"].map(|name| dir_image(name, name)).concat();
    if blobs == Blobs::OldAndOld {
        project.build(&manifest, &["--image", "right"]);
    }
    if blobs != Blobs::NewAndNew {
        project.build(&manifest, &["--image", "left"]);
    }
    let report = project.build(&manifest, &["--image", "left", "--image", "woven"]);
    let woven = devices(image(&report, "woven"));
    assert!(woven.len() > 1 && devices(image(&report, "left")).iter().any(|blob| woven.contains(blob)));
    if needs::kernel() {
        project.assert_mounts_as("woven", "woven");
    }
    assert_verifies(&project);
    project.assert_extracts_as("woven", "woven");
}

#[test]
fn plain_from_two_new_blobs() {
    check(Blobs::NewAndNew, "none");
}

#[test]
fn plain_from_an_old_and_a_new_blob() {
    check(Blobs::OldAndNew, "none");
}

#[test]
fn plain_from_two_old_blobs() {
    check(Blobs::OldAndOld, "none");
}

#[test]
fn compressed_from_two_new_blobs() {
    check(Blobs::NewAndNew, "lz4");
    check(Blobs::NewAndNew, "zstd");
}

#[test]
fn compressed_from_an_old_and_a_new_blob() {
    check(Blobs::OldAndNew, "lz4");
    check(Blobs::OldAndNew, "zstd");
}

#[test]
fn compressed_from_two_old_blobs() {
    check(Blobs::OldAndOld, "lz4");
    check(Blobs::OldAndOld, "zstd");
}
