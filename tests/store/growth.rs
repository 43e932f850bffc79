//! A store that takes one release after another.

use crate::fleet::*;
use crate::support::project::{Project, dir_image};
use crate::support::sample::noise;

#[test]
fn many_releases_stay_within_max_devices() {
    for codec in ["none", "lz4"] {
        let project = Project::new();
        (0..12).for_each(|file| project.write(&format!("tree/{file}"), noise(file, 8192)));
        let mut random = fastrand::Rng::with_seed(7);
        for release in 0..60 {
            project.write(&format!("tree/{}", random.u8(..12)), noise(100 + release, 8192));
            let name = format!("r{release}");
            project
                .build(&format!("max-devices = 4\n{}", dir_image(&name, "tree")), &["--compression", codec]);
            assert!(devices(&project, &name).len() <= 4);
            assert_holds(&project, &name, "tree");
        }
        project.ok(&["verify"]);
        let stored = store(&project).catalog().unwrap().usage().total();
        assert!(stored < 60 * 12 * 8192 / 2, "{stored}");
    }
}

#[test]
fn merged_index_segments_still_find_everything() {
    for codec in ["none", "zstd"] {
        let project = Project::new();
        let names: Vec<String> = (0..20).map(|number| format!("part{number}")).collect();
        for (name, seed) in names.iter().zip(0..) {
            for folder in [name, "all"] {
                project.write(&format!("{folder}/{name}"), noise(seed, 9000 + 3000 * seed as usize));
            }
            project.build(&manifest(codec, &[name]), &[]);
        }
        let segments = names_in(&project.path("store/cache/index"));
        assert!(segments.len() <= 9, "{segments:?}");
        project.build(&manifest(codec, &["all"]), &[]);
        assert_eq!(devices(&project, "all"), names.iter().flat_map(|name| devices(&project, name)).collect());
        assert_eq!(names_in(&project.path("store/cache/index")), segments, "blobs were indexed again");
        assert_holds(&project, "all", "all");
    }
}

#[test]
fn an_image_does_not_take_a_large_blob_for_a_few_blocks() {
    for codec in ["none", "zstd"] {
        let project = Project::new();
        project.write("large/bulk", noise(1, 1 << 20));
        for folder in ["large", "small", "greedy"] {
            project.write(&format!("{folder}/few"), noise(2, 16_384));
        }
        project.build(&manifest(codec, &["large"]), &[]);
        project.build(&format!("min-blob-use = 0\n{}", manifest(codec, &["greedy"])), &[]);
        project.build(&manifest(codec, &["small"]), &[]);
        assert!(devices(&project, "greedy").is_subset(&devices(&project, "large")));
        assert!(store(&project).image("small").unwrap().size() < 64 << 10);
        assert_whole(&project);
    }
}
