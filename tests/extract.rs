//! Extraction into folders that are in the way, and without root.

mod support;

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use erofs_compose::erofs::Image;
use erofs_compose::export;
use erofs_compose::progress::{Event, Silent};
use rustix::process::{Resource, Rlimit};
use support::crafted::{BLOCK, Crafted, HOLE, Node};
use support::mkfs::Mkfs;
use support::needs;
use support::sample::{self, Scratch};

fn open(crafted: &Crafted) -> Image {
    Image::from_bytes(crafted.primary(), crafted.devices.clone()).unwrap()
}

fn sample_image(scratch: &Scratch) -> Option<Image> {
    sample::make_tree(&scratch.join("source"));
    let devices = Mkfs::any()?.make("", &scratch.join("source"), &scratch.join("image"));
    Some(Image::open(scratch.join("image"), &devices).unwrap())
}

#[test]
fn links_in_the_folder_are_replaced_and_not_followed() {
    let scratch = Scratch::new();
    let Some(image) = sample_image(&scratch) else { return };
    let (outside, output) = (scratch.join("outside"), scratch.join("output"));
    fs::create_dir_all(output.join("old")).unwrap();
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("file"), "untouched").unwrap();
    symlink(&outside, output.join("data")).unwrap();
    symlink(outside.join("new"), output.join("data.x")).unwrap();
    for name in ["fifo", "linked", "relative"] {
        symlink(outside.join("file"), output.join(name)).unwrap();
    }
    for name in ["setuid", "many"] {
        fs::hard_link(outside.join("file"), output.join(name)).unwrap();
    }
    sample::set_xattr(&output, "system.posix_acl_default", &sample::acl(7));
    let (before, want) = (sample::snapshot(&outside), sample::snapshot(&scratch.join("source")));

    // The second time, all that the image has is in the way, read-only directories included.
    for round in ["first", "second"] {
        export::extract(&image, &output, &Silent).unwrap();
        sample::assert_same(&before, &sample::snapshot(&outside), round);
        sample::assert_same(&want, &sample::snapshot(&output), round);
    }
}

#[test]
fn a_directory_with_entries_is_not_deleted_for_a_file() {
    let scratch = Scratch::new();
    fs::create_dir_all(scratch.join("output/name/precious")).unwrap();
    let image = open(&Crafted::new(&[]).with("name", Node::inline(0o100_644, b"")));
    let message = export::extract(&image, scratch.join("output"), &Silent).unwrap_err().to_string();
    assert!(message.contains("output/name") && scratch.join("output/name/precious").exists(), "{message}");
}

#[test]
fn a_name_that_is_both_a_link_and_a_directory_is_refused() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.join("outside")).unwrap();
    let mut crafted = Crafted::new(&[]).with("name", Node::inline(0o120_777, b"../outside"));
    let file = crafted.add(Node::inline(0o100_644, b"escaped"));
    let image = open(&crafted.with("name", Node::directory(&[(b"file", file)])));
    assert!(
        export::extract(&image, scratch.join("output"), &Silent).unwrap_err().to_string().contains("twice")
    );
    assert_eq!(scratch.join("outside").read_dir().unwrap().count(), 0);
}

#[test]
fn holes_stay_holes() {
    let scratch = Scratch::new();
    let data = sample::noise(1, BLOCK);
    let chunks = [&[HOLE; 200][..], &[(1, 0)], &[HOLE; 200]].concat();
    let image = open(&Crafted::new(std::slice::from_ref(&data)).with("sparse", Node::chunked(&chunks)));
    export::extract(&image, scratch.join("output"), &Silent).unwrap();
    let (path, zeros) = (scratch.join("output/sparse"), vec![0; 200 * BLOCK]);
    assert!(fs::read(&path).unwrap() == [&zeros[..], &data, &zeros].concat());
    assert!(path.metadata().unwrap().blocks() * 512 < 100 * BLOCK as u64);
}

/// Runs the calling test again in a process of its own, with `folder` as its working directory.
/// Returns false in that process.
fn rerun(folder: impl FnOnce(&Scratch), configure: impl FnOnce(&mut Command)) -> bool {
    const CHILD: &str = "EROFS_COMPOSE_TEST_CHILD";
    if std::env::var_os(CHILD).is_some() {
        return false;
    }
    let scratch = Scratch::new();
    sample::set_mode(&scratch.join(""), 0o777);
    folder(&scratch);
    // By this name, another user needs no access to the folders that the program is in.
    let mut command = Command::new("/proc/self/exe");
    command
        .args(["--exact", std::thread::current().name().unwrap()])
        .env(CHILD, "1")
        .current_dir(scratch.join(""));
    configure(&mut command);
    let output = command.output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("1 passed"), "{report}");
    true
}

#[test]
fn the_deepest_tree_needs_few_descriptors() {
    if rerun(|_| {}, |_| {}) {
        return;
    }
    rustix::process::setrlimit(Resource::Nofile, Rlimit { current: Some(32), maximum: Some(32) }).unwrap();
    let mut crafted = Crafted::new(&[]);
    let file = crafted.add(Node { links: 2, ..Node::inline(0o100_644, b"deep") });
    let mut nid = file;
    for _ in 0..1023 {
        nid = crafted.add(Node { mode: 0o040_500, ..Node::directory(&[(b"d", nid)]) });
    }
    crafted.name("d", nid);
    crafted.name("link", file);
    export::extract(&open(&crafted), "output", &Silent).unwrap();
    assert_eq!(fs::read(format!("output{}", "/d".repeat(1024))).unwrap(), b"deep");
    assert_eq!(Path::new("output/link").metadata().unwrap().nlink(), 2);
}

#[test]
fn without_root_what_cannot_be_kept_is_summed_up() {
    const NOBODY: u32 = 65_534;
    let prepare = |scratch: &Scratch| {
        sample::make_tree(&scratch.join("source"));
        // The first name of a hard link, in a directory that ends up closed to its owner.
        sample::set_mode(&scratch.join("source/data"), 0);
        Mkfs::any().unwrap().make("", &scratch.join("source"), &scratch.join("image"));
        sample::set_mode(&scratch.join("image"), 0o644);
    };
    let is_child = rustix::process::geteuid().as_raw() == NOBODY && Path::new("image").exists();
    if !is_child {
        if needs::root() && Mkfs::any().is_some() {
            rerun(prepare, |command| _ = command.uid(NOBODY).gid(NOBODY));
        }
        return;
    }
    let image = Image::open("image", &[] as &[&str]).unwrap();
    for _ in 0..2 {
        let warnings = Mutex::new(Vec::new());
        let collect = |event: Event<'_>| {
            if let Event::Warning(text) = event {
                warnings.lock().unwrap().push(text.split(" were not kept").next().unwrap().to_owned());
            }
        };
        export::extract(&image, "output", &collect).unwrap();
        assert_eq!(*warnings.lock().unwrap(), ["device nodes", "owners", "set-ID bits", "xattrs"]);
    }
    let mode = |path: &str| Path::new("output").join(path).metadata().unwrap().mode() & 0o7777;
    assert_eq!([mode("setuid"), mode("data"), mode("read-only/file")], [0o755, 0, 0o400]);
    assert_eq!(Path::new("output/linked").metadata().unwrap().nlink(), 3);
    assert!(!Path::new("output/char-again").exists());
    assert!(sample::snapshot(Path::new("output/read-only"))[Path::new("file")].xattrs.len() == 1);
}
