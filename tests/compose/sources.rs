//! Folders that are awkward to read.

use std::fs;

use erofs_compose::compose::{BuildOptions, build};
use erofs_compose::manifest::Manifest;
use erofs_compose::progress::Event;
use erofs_compose::store::Store;

use crate::helpers::{assert_verifies, extracted, names, unprivileged};
use crate::support::project::{CODECS, Project, dir_image};
use crate::support::sample::{set_mode, snapshot, text};

/// The store's files and their contents, but for its cache.
fn contents(project: &Project) -> Vec<(std::path::PathBuf, blake3::Hash)> {
    let all = snapshot(&project.path("store")).into_iter();
    all.filter(|(path, _)| !path.starts_with("cache")).map(|(path, facts)| (path, facts.hash)).collect()
}

#[test]
fn a_store_inside_its_source_is_left_out() {
    let project = Project::new();
    project.write("file", "file");
    project.build(&dir_image("it", "."), &[]);
    assert_eq!(project.json(&["build", "fleet.toml"])["images"][0]["unchanged"], true);
    assert_eq!(names(&extracted(&project, "it")), ["file", "fleet.toml"]);
}

#[test]
fn an_unreadable_source_is_named_and_changes_nothing() {
    let project = Project::new();
    project.write("tree/first", "first");
    project.build(&dir_image("it", "tree"), &[]);
    let before = contents(&project);
    project.write("tree/folder/locked", "locked");
    for path in ["tree/folder/locked", "tree/folder"] {
        set_mode(&project.path(path), 0);
        let output = unprivileged(&project, &["build", "fleet.toml"]);
        assert_eq!(output.status.code(), Some(2), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(path), "{output:?}");
        assert_eq!(contents(&project), before);
    }
}

#[test]
fn a_source_that_changes_during_the_build_is_named_and_changes_nothing() {
    let edits = [Some(text(2, 90_000)), Some(text(1, 100)), Some(text(1, 99_000)), None];
    for (codec, edit) in CODECS.iter().flat_map(|codec| edits.iter().map(move |edit| (codec, edit))) {
        let project = Project::new();
        project.write("tree/first", "first");
        project.build(&format!("compression = {codec:?}\n{}", dir_image("it", "tree")), &[]);
        let before = contents(&project);
        project.write("tree/moving", text(1, 90_000));

        let path = project.path("tree/moving");
        let observer = |event: Event<'_>| match (event, edit) {
            (Event::Begin { label: "writing", .. }, Some(bytes)) => fs::write(&path, bytes).unwrap(),
            (Event::Begin { label: "writing", .. }, None) => fs::remove_file(&path).unwrap(),
            _ => {}
        };
        let manifest = Manifest::read(project.path("fleet.toml")).unwrap();
        let store = Store::create(manifest.store()).unwrap();
        let error = build(&manifest, &store, &BuildOptions::default(), &observer).unwrap_err().to_string();
        assert!(error.contains("tree/moving") && error.contains("changed"), "{error}");
        assert_eq!(contents(&project), before);

        project.ok(&["build", "fleet.toml"]);
        assert_verifies(&project);
        project.assert_extracts_as("it", "tree");
    }
}
