//! Stores that grow by one build after another.

use std::fs;

use anyhow::Result;
use erofs_compose::compose::{self, BuildOptions, Built};
use erofs_compose::manifest::Manifest;
use erofs_compose::progress::Silent;
use erofs_compose::store::Store;

use crate::measure::{Bench, Case, Fleet, MIB, image, noise};

fn build(bench: &Bench, store: &str, manifest: &str) -> Result<Built> {
    let manifest = Manifest::parse(manifest.as_bytes(), &bench.path(""))?;
    Ok(compose::build(&manifest, &Store::create(bench.path(store))?, &BuildOptions::default(), &Silent)?)
}

/// What `min-blob-use` trades: bytes stored against bytes that images download and do not use.
pub fn reuse(bench: &Bench, fleets: &[Fleet]) -> Result<()> {
    println!(
        "\n### One image at a time\n\n| fleet | `min-blob-use` | stored MiB | needed over used, mean | worst |"
    );
    println!("| --- | ---: | ---: | ---: | ---: |");
    for fleet in fleets {
        let one_by_one = |percent| {
            let manifests = fleet
                .images
                .iter()
                .map(|tree| format!("min-blob-use = {percent}\n{}", image(&tree.name, "dir", &tree.path)));
            (format!("{percent}"), manifests.collect())
        };
        let joint = ("one joint build".to_owned(), vec![fleet.manifest()]);
        for (label, manifests) in [joint].into_iter().chain([0, 10, 20, 35, 50].map(one_by_one)) {
            manifests.iter().try_for_each(|manifest| build(bench, "store", manifest).map(drop))?;
            let catalog = Store::open(bench.path("store"))?.catalog()?;
            let usage = catalog.usage();
            let ratios: Vec<f64> =
                catalog.images.iter().map(|one| one.size() as f64 / usage.of(one).used as f64).collect();
            let (mean, worst) = (
                ratios.iter().sum::<f64>() / ratios.len() as f64,
                ratios.iter().copied().fold(0.0, f64::max),
            );
            println!(
                "| {} | {label} | {:.1} | {mean:.2} | {worst:.2} |",
                fleet.name,
                usage.total() as f64 / MIB
            );
            fs::remove_dir_all(bench.path("store"))?;
        }
    }
    Ok(())
}

/// A small image into a store of 10 images and into one of 100, each built by itself.
pub fn growth(bench: &Bench) -> Result<()> {
    for number in 0..100 {
        bench.write("old/data", noise(number, 20 << 20))?;
        build(bench, "large", &image(&format!("old-{number}"), "dir", "old"))?;
        if number == 9 {
            bench.shell("cp -a large small", &bench.path(""))?;
        }
    }
    (0..100).try_for_each(|file| bench.write(&format!("new/{file}"), noise(1000 + file, 20 << 10)))?;
    bench.write("new.toml", image("new", "dir", "new"))?;
    let case =
        |label, store| Case::build(label, "new.toml").after(&format!("rm -rf out; cp -al {store} out"));
    let cases = [case("into 10 images", "small"), case("into 100 images", "large")];
    bench.compare("Adding an image of 100 files and 2 MiB", &bench.path(""), &cases).map(drop)
}

/// 1,000 files of 64 KiB, of which each release rewrites five at random.
pub fn releases(bench: &Bench) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(0);
    (0..1000).try_for_each(|file| bench.write(&format!("app/{file}"), noise(random.u64(..), 64 << 10)))?;
    println!(
        "\n### 200 releases, each of which rewrites 5 of 1,000 files\n\n| release | devices | needs MiB | uses MiB | store MiB |"
    );
    println!("| ---: | ---: | ---: | ---: | ---: |");
    for release in 1..=200 {
        let last =
            build(bench, "store", &image(&format!("r{release}"), "dir", "app"))?.images.remove(0).image;
        if release == 1 || release % 100 == 0 {
            let catalog = Store::open(bench.path("store"))?.catalog()?;
            let usage = catalog.usage();
            let [needs, uses, total] =
                [last.size(), usage.of(&last).used, usage.total()].map(|bytes| bytes as f64 / MIB);
            println!("| {release} | {} | {needs:.1} | {uses:.1} | {total:.1} |", last.devices.len());
        }
        (0..5).try_for_each(|_| {
            bench.write(&format!("app/{}", random.u32(..1000)), noise(random.u64(..), 64 << 10))
        })?;
    }
    Ok(())
}
