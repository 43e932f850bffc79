//! What the keys of a manifest mean.

use std::path::Path;

use serde_json::json;

use crate::helpers::{assert_verifies, each, extracted, mounted, names, unprivileged};
use crate::support::needs;
use crate::support::project::{Project, dir_image};
use crate::support::sample::{acl, set_mode, set_mtime};

#[test]
fn from_layers_removals_and_entries_apply_in_that_order() {
    let project = Project::new();
    for path in ["base/etc/a", "base/etc/b", "base/doc/x", "base/v/1.bin", "base/v/d/2.bin", "base/v/keep"] {
        project.write(path, path);
    }
    for path in ["top/a", "top/gone", "top/x.tmp", "top/sub/y.tmp", "top/.git/config"] {
        project.write(path, path);
    }
    let child = r#"
        [[image]]
        name = "child"
        from = "base"
        remove = ["/doc", "/v/**/*.bin", "/etc/gone", "/etc/b", "/nothing"]
        layer = [{ dir = "top", at = "/etc", exclude = [".git", "*.tmp"] }]
        entry = [{ path = "/etc/b", type = "file", text = "entry" }]
    "#;
    project.write("fleet.toml", format!("{child}\n{}", dir_image("base", "base")));
    let warnings = project.run(0, &["build", "fleet.toml", "--image", "child"]).stderr;
    assert!(String::from_utf8(warnings).unwrap().contains("/nothing"));
    project.error(&["inspect", "base"]);
    assert_eq!(
        names(&extracted(&project, "child")),
        ["etc", "etc/a", "etc/b", "etc/sub", "v", "v/d", "v/keep"]
    );
    assert_eq!(["/etc/a", "/etc/b"].map(|path| project.ok(&["cat", "child", path])), ["top/a", "entry"]);
    project.ok(&["build", "fleet.toml"]);
    project.assert_extracts_as("base", "base");
}

#[test]
fn every_entry_type_builds_without_root() {
    let project = Project::new();
    project.write("tree/bin/ping", "ping");
    project.write("host-file", "host");
    set_mode(&project.path("tree/bin/ping"), 0o755);
    set_mode(&project.path("tree/bin"), 0o711);
    set_mode(&project.path("host-file"), 0o604);
    set_mtime(&project.path("host-file"), 77, 0);
    let manifest = r#"
        [[image]]
        name = "it"
        layer = [{ dir = "tree", at = "/usr", uid = 33, gid = 70000 }]
        entry = [
            { path = "/text", type = "file", text = "text" },
            { path = "/copy", type = "file", source = "host-file", uid = 0, gid = 0 },
            { path = "/tmp", type = "dir", mode = "1777" },
            { path = "/usr/bin", type = "dir", uid = 5 },
            { path = "/link", type = "symlink", target = "text" },
            { path = "/hard", type = "hardlink", target = "/text" },
            { path = "/dev/null", type = "char", major = 1, minor = 3, mode = "0666" },
            { path = "/dev/disk", type = "block", major = 4095, minor = 1048575, gid = 6 },
            { path = "/fifo", type = "fifo", mtime = 9 },
            { path = "/socket", type = "socket" },
            { path = "/usr/bin/ping", capabilities = "cap_net_raw=ep", xattrs = { "user.a" = { hex = "00ff" } } },
        ]
    "#;
    project.write("fleet.toml", manifest);
    let output = unprivileged(&project, &["build", "fleet.toml"]);
    assert!(output.status.success(), "{output:?}");
    if !needs::kernel() {
        return;
    }
    let tree = mounted(&project, "it");
    let at = |path: &str| &tree[Path::new(path)];
    for (path, mode, owner) in [
        ("text", 0o100_644, (0, 0)),
        ("copy", 0o100_604, (0, 0)),
        ("tmp", 0o41_777, (0, 0)),
        ("usr/bin", 0o40_711, (5, 70_000)),
        ("link", 0o120_777, (0, 0)),
        ("dev", 0o40_755, (0, 0)),
        ("dev/null", 0o20_666, (0, 0)),
        ("dev/disk", 0o60_644, (0, 6)),
        ("fifo", 0o10_644, (0, 0)),
        ("socket", 0o140_644, (0, 0)),
        ("usr/bin/ping", 0o100_755, (33, 70_000)),
    ] {
        assert_eq!((at(path).mode, at(path).owner), (mode, owner), "{path}");
    }
    assert_eq!(["text", "copy", "fifo"].map(|path| at(path).mtime.0), [0, 77, 9]);
    assert_eq!(
        ["hard", "link", "copy"].map(|path| at(path).hash),
        [b"text", b"text", b"host"].map(|b| blake3::hash(b))
    );
    assert_eq!(at("text").first_name, Path::new("hard"));
    assert_eq!(at("dev/null").device, rustix::fs::makedev(1, 3));
    assert_eq!(at("dev/disk").device, rustix::fs::makedev(4095, 1_048_575));
    let xattrs = &at("usr/bin/ping").xattrs;
    assert_eq!(xattrs["user.a"], [0, 0xff]);
    assert_eq!(xattrs["security.capability"], [&[1, 0, 0, 2, 0, 0x20][..], &[0; 14]].concat());
}

#[test]
fn an_entry_with_nothing_to_change_is_an_error() {
    let project = Project::new();
    project.write("fleet.toml", "[[image]]\nname = 'it'\nentry = [{ path = '/absent', uid = 1 }]");
    assert!(project.error(&["build", "fleet.toml"]).contains("/absent"));
}

#[test]
fn times_are_set_inherited_and_clamped() {
    let project = Project::new();
    for (path, time) in [("base/old", 100), ("top/early", 50), ("top/late", 9000)] {
        project.write(path, path);
        set_mtime(&project.path(path), time, 5);
    }
    let manifest = r#"
        [[image]]
        name = "base"
        mtime = 1970-01-01T00:10:00Z
        layer = [{ dir = "base" }]
        entry = [{ path = "/own", type = "fifo", mtime = 7000 }, { path = "/plain", type = "fifo" }]
        [[image]]
        name = "child"
        from = "base"
        layer = [{ dir = "top" }]
    "#;
    let times = || {
        let tree = extracted(&project, "child");
        ["old", "plain", "own", "early", "late"].map(|path| tree[Path::new(path)].mtime)
    };
    project.build(manifest, &[]);
    assert_eq!(times(), [(600, 0), (600, 0), (7000, 0), (50, 5), (9000, 5)]);
    let output = project.command(&["build", "fleet.toml"]).env("SOURCE_DATE_EPOCH", "1000").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(times(), [(600, 0), (600, 0), (1000, 0), (50, 5), (1000, 0)]);
}

#[test]
fn config_and_platform_are_inherited_but_privacy_is_not() {
    let project = Project::new();
    let manifest = r#"
        [[image]]
        name = "base"
        private = true
        platform = "linux/riscv64"
        config = { cmd = ["sh"], env = ["A=1", "AB=2"], user = "app", labels = { a = "1" } }
        [[image]]
        name = "child"
        from = "base"
        config = { env = { A = "3", C = "4" }, labels = { b = "2" }, exposed-ports = [80] }
    "#;
    project.build(manifest, &[]);
    let child = project.json(&["inspect", "child"]);
    assert_eq!((&child["platform"], &child["private"]), (&json!("linux/riscv64"), &json!(false)));
    let want = json!({
        "Cmd": ["sh"], "Env": ["A=3", "AB=2", "C=4"], "User": "app",
        "Labels": { "a": "1", "b": "2" }, "ExposedPorts": { "80/tcp": {} },
    });
    assert_eq!(child["config"], want);
}

#[test]
fn a_mode_and_an_acl_agree() {
    if !needs::kernel() {
        return;
    }
    let project = Project::new();
    let hex: String = acl(4).iter().map(|byte| format!("{byte:02x}")).collect();
    let with_acl = format!("type = 'fifo', xattrs = {{ 'system.posix_acl_access' = {{ hex = '{hex}' }} }}");
    let manifest = format!(
        "[[image]]\nname = 'base'\nentry = [{{ path = '/a', {with_acl} }}, {{ path = '/b', {with_acl} }}]\n\
         [[image]]\nname = 'it'\nfrom = 'base'\nentry = [{{ path = '/b', mode = '0710' }}]"
    );
    project.build(&manifest, &[]);
    let tree = mounted(&project, "it");
    for (path, mode, mask) in [("a", 0o10_740, 4), ("b", 0o10_710, 1)] {
        let facts = &tree[Path::new(path)];
        assert_eq!((facts.mode, &facts.xattrs["system.posix_acl_access"]), (mode, &acl(mask)), "{path}");
    }
}

#[test]
fn the_sample_manifests_build() {
    let project = Project::new();
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("manifests").read_dir().unwrap();
    for path in samples.map(|entry| entry.unwrap().path()) {
        if path.extension().is_some_and(|extension| extension == "toml") {
            let report = project.json(&["build", path.to_str().unwrap(), "--store", "store"]);
            assert!(!each(&report["images"], "name").is_empty());
        }
    }
    assert_verifies(&project);
    assert!(project.ok(&["cat", "entries", "/etc/motd"]).starts_with("Welcome."));
}
