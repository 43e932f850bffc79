//! Random fleets with random settings read back as their sources.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use fastrand::Rng;

use crate::helpers::{KIB, assert_verifies, devices};
use crate::support::needs;
use crate::support::project::{CODECS, Project, dir_image};
use crate::support::sample::{assert_same, noise, set_mode, set_mtime, set_xattr, snapshot, text};

type Files = BTreeMap<String, Vec<u8>>;

/// Set this variable to try more fleets for each codec.
fn seeds() -> u64 {
    std::env::var("EROFS_COMPOSE_TEST_SEEDS").map_or(4, |count| count.parse().unwrap())
}

struct Maker {
    random: Rng,
    /// The lengths around which the layout changes.
    edges: Vec<usize>,
}

impl Maker {
    fn length(&mut self) -> usize {
        let edge = self.edges[self.random.usize(..self.edges.len())];
        match self.random.u8(..4) {
            0 => self.random.usize(..2 * edge),
            1 => edge,
            _ => edge * self.random.usize(1..3) + self.random.usize(..5) - 2,
        }
    }

    fn stretch(&mut self) -> Vec<u8> {
        let (len, seed) = (self.length(), self.random.u64(..));
        match self.random.u8(..8) {
            0 => vec![0; len],
            1 => vec![seed as u8; len],
            2 | 3 => noise(seed, len),
            _ => text(seed, len),
        }
    }

    fn add(&mut self, files: &mut Files, bytes: Vec<u8>) {
        let folder = ["", "a/", "a/b/", "c/"][self.random.usize(..4)];
        files.insert(format!("{folder}{}", self.random.u32(..)), bytes);
    }

    fn add_new(&mut self, files: &mut Files) {
        let stretches: Vec<_> = (0..self.random.usize(1..5)).map(|_| self.stretch()).collect();
        self.add(files, stretches.concat());
    }

    fn edit(&mut self, files: &mut Files) {
        let mut pick = || files.iter().nth(self.random.usize(..files.len())).unwrap();
        let ((name, bytes), (_, other)) = (pick(), pick());
        let (name, mut bytes, other) = (name.clone(), bytes.clone(), other.clone());
        let alignment = [1, 4096][self.random.usize(..2)];
        let at = self.random.usize(..=bytes.len()) / alignment * alignment;
        match self.random.u8(..7) {
            0 => return self.add_new(files),
            1 => return self.add(files, [&bytes[..at], &other].concat()),
            2 if files.len() > 2 => return drop(files.remove(&name)),
            3 => bytes.truncate(at),
            4 => drop(bytes.splice(at..at, self.stretch())),
            _ => bytes[at..].iter_mut().zip(self.stretch()).for_each(|(old, new)| *old = new),
        }
        files.insert(name, bytes);
    }

    fn write(&mut self, project: &Project, root: &str, files: &Files) {
        for (name, bytes) in files {
            project.write(&format!("{root}/{name}"), bytes);
            let path = project.path(&format!("{root}/{name}"));
            match self.random.u8(..10) {
                0 => fs::hard_link(&path, path.with_extension("link")).unwrap(),
                1 => symlink("x".repeat(self.random.usize(1..4096)), path.with_extension("symlink")).unwrap(),
                2 => set_mode(&path, 0o600 | self.random.u32(..0o10000)),
                3..6 => set_xattr(&path, "user.note", &noise(1, self.random.usize(..9))),
                _ => set_mtime(&path, 1000, 1),
            }
        }
    }
}

/// Builds a fleet, some of it jointly and some one image after another.
fn build_fleet(codec: &str, seed: u64) -> (Project, Vec<(String, Files)>) {
    let (project, mut random) = (Project::new(), Rng::with_seed(seed));
    let block = if codec == "none" { 512 << random.u8(..4) } else { 4 * KIB };
    let chunk = block << [0, 0, 1, 2, 3, 5][random.usize(..6)];
    let cluster = (8 * KIB) << random.u8(..if codec == "zstd" { 6 } else { 4 });
    let max_devices = [1, 2, 3, 32, 32][random.usize(..5)];
    let mut manifest = format!(
        "compression = {codec:?}\nblock-size = {block}\nchunk-size = {chunk}\ncluster-size = {cluster}\n\
         max-devices = {max_devices}\nmin-blob-use = {}\n",
        [0, 20][random.usize(..2)]
    );
    println!("seed {seed}:\n{manifest}");
    let edges = vec![100, block, 4 * KIB, 8 * KIB, chunk, cluster / 4, cluster / 2, cluster];
    let mut maker = Maker { random: random.fork(), edges };
    let mut base = Files::new();
    (0..14).for_each(|_| maker.add_new(&mut base));

    let mut images: Vec<(String, Files)> = Vec::new();
    for number in 0..random.usize(3..6) {
        let mut files = random.choice(&images).map_or(&base, |(_, files)| files).clone();
        (0..8).for_each(|_| maker.edit(&mut files));
        let name = format!("image-{number}");
        maker.write(&project, &name, &files);
        let flag = format!("[[image]]\nprivate = {}", random.u8(..6) == 0);
        manifest += &dir_image(&name, &name).replace("[[image]]", &flag);
        images.push((name, files));
    }
    for batch in images.chunk_by(|_, _| random.bool()) {
        let flags: Vec<&str> = batch.iter().flat_map(|(name, _)| ["--image", name]).collect();
        for built in project.build(&manifest, &flags)["images"].as_array().unwrap() {
            assert!(devices(built).len() <= max_devices, "{built}");
        }
    }
    assert_verifies(&project);
    (project, images)
}

/// The mount must be fresh, so that these reads are the ones that fill the page cache.
fn read_at_random(root: &Path, files: &Files, seed: u64) {
    let mut random = Rng::with_seed(seed);
    for _ in 0..40 {
        let (name, bytes) = random.choice(files).unwrap();
        let file = File::open(root.join(name)).unwrap();
        if random.bool() {
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
        }
        let start = random.usize(..=bytes.len());
        let want = &bytes[start..bytes.len().min(start + random.usize(..40 * KIB))];
        let mut got = vec![0; want.len()];
        file.read_exact_at(&mut got, start as u64).unwrap();
        assert!(got == want, "{name}: {} bytes at {start} differ", want.len());
    }
}

fn check_through_the_kernel(codec: &str, first_seed: u64) {
    if !needs::kernel() {
        return;
    }
    for seed in first_seed..first_seed + seeds() {
        let (project, images) = build_fleet(codec, seed);
        for (name, files) in &images {
            let want = snapshot(&project.path(name));
            for flags in [&[][..], &["--loop"]] {
                let mount = project.mount(name, flags);
                let root = mount.path();
                std::thread::scope(|scope| {
                    (0..3).for_each(|reader| _ = scope.spawn(move || read_at_random(root, files, reader)));
                });
                assert_same(&want, &snapshot(root), name);
            }
            project.assert_mounts_as(name, name);
        }
    }
}

#[test]
fn plain_fleets_mount_as_their_sources() {
    check_through_the_kernel("none", 1000);
}

#[test]
fn lz4_fleets_mount_as_their_sources() {
    check_through_the_kernel("lz4", 2000);
}

#[test]
fn zstd_fleets_mount_as_their_sources() {
    check_through_the_kernel("zstd", 3000);
}

#[test]
fn fleets_and_their_exports_extract_as_their_sources() {
    for (seed, codec) in (0..2 * seeds()).zip(CODECS.iter().cycle()) {
        let (project, images) = build_fleet(codec, seed);
        images.iter().for_each(|(name, _)| project.assert_extracts_as(name, name));
        for format in ["erofs", "flat"] {
            project.ok(&["export", "image-2", "--format", format, "--output", "disk"]);
            project.ok(&["verify", "./disk"]);
            project.assert_extracts_as("./disk", "image-2");
        }
    }
}
