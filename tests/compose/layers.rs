//! Archives, container images and EROFS images as layers.

use crate::helpers::{devices, image, mounted};
use crate::support::mkfs::Mkfs;
use crate::support::needs;
use crate::support::project::{Project, dir_image};
use crate::support::sample::{assert_same, make_data, make_tree, set_xattr, snapshot};

fn layer_image(name: &str, layer: &str) -> String {
    format!("[[image]]\nname = {name:?}\n[[image.layer]]\n{layer}\n")
}

#[test]
fn a_tree_mounts_the_same_from_any_archive_and_adds_no_blob() {
    if !needs::kernel() || !needs::tools(&["tar", "bsdtar", "gzip"]) {
        return;
    }
    let project = Project::new();
    make_tree(&project.path("tree"));
    // Tar has no sockets, GNU tar links no devices, and the two differ on fractions before 1970.
    project.shell(
        "rm tree/socket tree/char-again tree/old
         tar --format=pax --xattrs --xattrs-include='*' --acls --numeric-owner -S -C tree -czf gnu.tar.gz .
         bsdtar --format=pax --numeric-owner -C tree -cf bsd.tar .",
    );
    let want = snapshot(&project.path("tree"));
    for codec in ["none", "zstd"] {
        let build = |manifest: String| project.build(&manifest, &["--compression", codec]);
        let folder = build(dir_image("folder", "tree"));
        for archive in ["gnu.tar.gz", "bsd.tar"] {
            let report = build(layer_image(archive, &format!("tar = {archive:?}")));
            assert_eq!(devices(image(&report, archive)), devices(image(&folder, "folder")), "{archive}");
            assert_same(&want, &mounted(&project, archive), archive);
        }
    }
}

#[test]
fn a_container_image_mounts_as_umoci_unpacks_it() {
    if !needs::kernel() || !needs::tools(&["umoci", "skopeo"]) {
        return;
    }
    let project = Project::new();
    make_data(&project.path("first"));
    for path in ["first/opaque/old", "first/gone/deep/file", "first/swap/file", "third/new"] {
        project.write(path, path);
    }
    project.shell(
        "umoci init --layout layout; umoci new --image layout:app
         umoci insert --image layout:app first /
         umoci unpack --image layout:app bundle
         (cd bundle/rootfs; rm -r gone swap data/text-1; echo file >swap; echo more >>data/mixed
          ln data/runs linked; ln -s data link; chown 5:6 data/text-511)
         umoci repack --image layout:app bundle
         umoci insert --image layout:app --opaque third /opaque
         umoci config --image layout:app --config.env A=1 --config.cmd run
         umoci raw unpack --image layout:app want
         skopeo --insecure-policy copy -q oci:layout:app docker-archive:saved.tar:app:1",
    );
    assert!(!project.path("want/opaque/old").exists() && !project.path("want/gone").exists());
    let manifest = layer_image("layout", "oci = 'layout:app'") + &layer_image("saved", "oci = 'saved.tar'");
    project.build(&manifest, &[]);
    for name in ["layout", "saved"] {
        assert_same(&snapshot(&project.path("want")), &mounted(&project, name), name);
        assert_eq!(project.json(&["inspect", name])["config"]["Cmd"][0], "run");
    }
}

#[test]
fn erofs_images_are_layers() {
    let Some(mkfs) = Mkfs::any() else { return };
    let project = Project::new();
    make_data(&project.path("tree"));
    set_xattr(&project.path("tree/data/mixed"), "user.note", b"kept");
    let first = project.build(&dir_image("folder", "tree"), &[]);
    let folder = image(&first, "folder");
    mkfs.make("-zlz4", &project.path("tree"), &project.path("made.erofs"));
    let ours = format!("erofs = {}\ndevices = {:?}", folder["primary"]["path"], devices(folder));
    let report =
        project.build(&(layer_image("made", "erofs = 'made.erofs'") + &layer_image("ours", &ours)), &[]);
    for name in ["made", "ours"] {
        assert_eq!(devices(image(&report, name)), devices(folder), "{name}");
        project.assert_extracts_as(name, "tree");
    }
}
