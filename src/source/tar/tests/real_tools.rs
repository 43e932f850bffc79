//! Archives from GNU tar and bsdtar.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::{read, xattrs};
use crate::needs;
use crate::source::fixtures::{Contents, node, sh};
use crate::tree::{Action, Kind, Timestamp};

#[test]
fn every_header_format_is_read() {
    if !needs::tools(&["tar", "bsdtar"]) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let (directory, name) = ("d".repeat(90), "n".repeat(90));
    let script =
        format!("mkdir {directory}; echo 1 > {directory}/{name}; echo 2 > a; ln a b; chmod 4751 a; mkfifo p");
    sh(folder.path(), &format!("{script}; ln -s {directory}/{name} l; touch -d @1000 a"));
    let gnu = ["v7", "ustar", "oldgnu", "gnu", "pax"].map(|format| ("tar", format));
    for (tool, format) in
        gnu.into_iter().chain(["v7", "ustar", "gnutar", "pax"].map(|format| ("bsdtar", format)))
    {
        let more = match format {
            "v7" => String::new(),
            "ustar" => format!("p {directory}"),
            _ => format!("p {directory} l"),
        };
        let layer = read(&sh(folder.path(), &format!("{tool} --format={format} -cf - a b {more}")));
        let first = node(&layer, "a");
        assert_eq!(first.file(), Some(&Contents::of("2\n")));
        assert_eq!((first.attributes.permissions, first.attributes.mtime.seconds), (0o4751, 1000));
        assert_eq!(layer.changes[1].action, Action::Link(b"a"[..].into()));
        let long = format!("{directory}/{name}");
        if format != "v7" {
            assert_eq!(node(&layer, "p").kind, Kind::Fifo);
            assert_eq!(node(&layer, &long).file(), Some(&Contents::of("1\n")));
        }
        if more.ends_with(" l") {
            assert_eq!(node(&layer, "l").symlink_target().unwrap(), long.as_bytes());
        }
    }

    let script = "tar --format=gnu --owner=:3000000000 --mtime=@-5 -V label -g state -cf - .";
    let layer = read(&sh(folder.path(), script));
    assert!(node(&layer, &directory).is_directory());
    assert_eq!(
        (node(&layer, "p").attributes.uid, node(&layer, "p").attributes.mtime.seconds),
        (3_000_000_000, -5)
    );
}

#[test]
fn every_sparse_format_is_read() {
    if !needs::tools(&["tar", "bsdtar"]) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    // Enough regions for the map to take several blocks.
    let runs: Vec<(u64, Vec<u8>)> =
        (1..=60).map(|number| (number << 18, number.to_string().into())).collect();
    let files = [
        ("holes", Contents { size: 1 << 24, runs }),
        ("tail", Contents { size: (1 << 20) + 3, runs: vec![(1 << 20, b"end".to_vec())] }),
        ("void", Contents { size: 1 << 20, runs: Vec::new() }),
    ];
    for (name, contents) in &files {
        let file = File::create(folder.path().join(name)).unwrap();
        file.set_len(contents.size).unwrap();
        contents.runs.iter().for_each(|(offset, run)| file.write_all_at(run, *offset).unwrap());
    }
    for command in [
        "tar -S --format=gnu",
        "tar -S --format=pax --sparse-version=0.0",
        "tar -S --format=pax --sparse-version=0.1",
        "tar -S --format=pax --sparse-version=1.0",
        "bsdtar --format=pax",
    ] {
        let layer = read(&sh(folder.path(), &format!("{command} -cf - holes tail void")));
        for (name, contents) in &files {
            assert_eq!(node(&layer, name).file(), Some(contents), "{command}");
        }
    }
}

#[test]
fn gnu_tar_and_bsdtar_give_the_same_nodes() {
    if !needs::tools(&["tar", "bsdtar", "setfacl", "setfattr"]) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let probe = "touch f; setfacl -m u:1:rw,g:4242:r f && setfattr -n user.empty f && echo yes || true";
    if sh(folder.path(), probe).is_empty() {
        needs::skip("needs a temporary folder with xattrs and ACLs");
        return;
    }
    let script = "mkdir d; setfacl -d -m u:1:rx d; echo hi > é; touch $(printf 'raw\\377'); ln -s é l
        setfattr -n 'user.a=b c%41' -v 0x000a01 é; touch -d @-1.25 f; touch -d @-0.25 é; touch -d @123.5 d";
    sh(folder.path(), script);
    let [gnu, bsd] = ["tar --xattrs --xattrs-include='*' --acls", "bsdtar"].map(|command| {
        let mut layer = read(&sh(folder.path(), &format!("{command} --format=pax -cf - .")));
        layer.changes.sort_by(|a, b| a.path.cmp(&b.path));
        layer
    });
    assert_eq!(gnu, bsd);

    assert_eq!(node(&gnu, "f").attributes.mtime, Timestamp { seconds: -2, nanoseconds: 750_000_000 });
    assert!(xattrs(node(&gnu, "é")).contains(&("user.a=b c%41", b"\0\n\x01")));
    for (path, name) in
        [("f", "system.posix_acl_access"), ("d", "system.posix_acl_default"), ("f", "user.empty")]
    {
        let mut value = [0; 256];
        let length = rustix::fs::getxattr(folder.path().join(path), name, &mut value).unwrap();
        assert!(xattrs(node(&gnu, path)).contains(&(name, &value[..length])));
    }
}
