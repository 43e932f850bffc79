//! Running commands in turn, and printing what they took.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use erofs_compose::store::Store;

pub const MIB: f64 = (1 << 20) as f64;

pub struct Fleet {
    pub name: String,
    pub path: PathBuf,
    pub images: Vec<Tree>,
}

pub struct Tree {
    pub name: String,
    pub path: PathBuf,
    pub bytes: u64,
}

impl Fleet {
    pub fn read(path: &Path) -> Result<Self> {
        let path = path.canonicalize().with_context(|| path.display().to_string())?;
        let name = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let mut images = Vec::new();
        for entry in fs::read_dir(&path)? {
            let path = entry?.path();
            images.push(Tree {
                name: name(&path),
                bytes: files_in(&path)?.iter().map(|file| file.1).sum(),
                path,
            });
        }
        images.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Self { name: name(&path), path, images })
    }

    pub fn manifest(&self) -> String {
        self.images.iter().map(|tree| image(&tree.name, "dir", &tree.path)).collect()
    }
}

/// The regular files at or below `path`, with their sizes, sorted.
pub fn files_in(path: &Path) -> Result<Vec<(PathBuf, u64)>> {
    let (mut files, mut pending) = (Vec::new(), vec![path.to_owned()]);
    while let Some(path) = pending.pop() {
        let found = path.symlink_metadata()?;
        if found.is_dir() {
            fs::read_dir(&path)?.try_for_each(|entry| entry.map(|entry| pending.push(entry.path())))?;
        } else if found.is_file() {
            files.push((path, found.len()));
        }
    }
    files.sort();
    Ok(files)
}

/// An `[[image]]` with one layer.
pub fn image(name: &str, kind: &str, source: impl AsRef<Path>) -> String {
    let source = toml::Value::from(source.as_ref().to_string_lossy().as_ref());
    format!("[[image]]\nname = {name:?}\n[[image.layer]]\n{kind} = {source}\n")
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

/// Two shell commands that work on `out`, in the work folder. `$EC` is our binary and `$TREE` the tree.
pub struct Case {
    pub label: String,
    /// Not timed.
    pub prepare: String,
    pub timed: String,
}

impl Case {
    /// Starts from an empty `out`.
    pub fn fresh(label: &str, timed: &str) -> Self {
        Self { label: label.to_owned(), prepare: "rm -rf out; mkdir out".to_owned(), timed: timed.to_owned() }
    }

    pub fn build(label: &str, arguments: &str) -> Self {
        Self::fresh(label, &format!(r#""$EC" build -q --store out {arguments}"#))
    }

    pub fn after(self, prepare: &str) -> Self {
        Self { prepare: prepare.to_owned(), ..self }
    }
}

pub struct Row {
    pub label: String,
    pub seconds: f64,
    pub mebibytes: f64,
}

pub struct Table {
    pub title: String,
    pub rows: Vec<Row>,
}

/// A work folder, which goes when this is dropped.
pub struct Bench {
    folder: tempfile::TempDir,
    pub runs: usize,
}

impl Bench {
    pub fn new(work: &Path, runs: usize) -> Result<Self> {
        Ok(Self { folder: tempfile::tempdir_in(work.canonicalize()?)?, runs })
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative)
    }

    pub fn write(&self, relative: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().context("no parent")?)?;
        Ok(fs::write(path, bytes)?)
    }

    pub fn shell(&self, script: &str, tree: &Path) -> Result<()> {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(self.path("")).env("TREE", tree);
        let output = command.env("EC", env!("CARGO_BIN_EXE_erofs-compose")).output()?;
        ensure!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    /// Runs the cases in turn, `self.runs` times over, and prints their table. Speeds are relative to
    /// the first. The size is of a store's primaries and blobs, or else of all that is in `out`.
    pub fn compare(&self, title: &str, tree: &Path, cases: &[Case]) -> Result<Table> {
        let mut samples = vec![Vec::new(); cases.len()];
        for _ in 0..self.runs {
            for (case, samples) in cases.iter().zip(&mut samples) {
                samples.push(self.time(case, tree)?);
            }
        }
        println!("\n### {title}\n\n| | seconds | range | speed | CPU seconds | peak MiB | size MiB |");
        println!("| --- | ---: | ---: | ---: | ---: | ---: | ---: |");
        let mut rows: Vec<Row> = Vec::new();
        for (Case { label, .. }, samples) in cases.iter().zip(samples) {
            let column = |at: usize| samples.iter().map(move |sample: &[f64; 4]| sample[at]);
            let [seconds, cpu, _, mebibytes] = [0, 1, 2, 3].map(|at| median(column(at).collect()));
            let (least, most, peak) = (
                column(0).fold(f64::MAX, f64::min),
                column(0).fold(0.0, f64::max),
                column(2).fold(0.0, f64::max),
            );
            let speed = rows.first().map_or(1.0, |first| first.seconds / seconds);
            let digits = if seconds < 0.1 { 3 } else { 2 };
            print!("| {label} | {seconds:.digits$} | {least:.digits$}-{most:.digits$} | {speed:.2}x ");
            println!("| {cpu:.1} | {peak:.0} | {mebibytes:.1} |");
            rows.push(Row { label: label.clone(), seconds, mebibytes });
        }
        Ok(Table { title: title.to_owned(), rows })
    }

    /// Seconds, CPU seconds, peak MiB and MiB of output.
    fn time(&self, case: &Case, tree: &Path) -> Result<[f64; 4]> {
        // No case pays for writing back what the one before it left.
        self.shell(&format!("{}\nsync", case.prepare), tree)?;
        let started = Instant::now();
        self.shell(&format!("exec env time -o usage -f '%U %S %M' {}", case.timed), tree)?;
        let seconds = started.elapsed().as_secs_f64();
        let usage = fs::read_to_string(self.path("usage"))?;
        let usage: Vec<f64> = usage.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        let bytes = match Store::open(self.path("out/")) {
            Ok(store) => store.catalog()?.usage().total(),
            Err(_) => files_in(&self.path("out"))?.iter().map(|file| file.1).sum(),
        };
        Ok([seconds, usage[0] + usage[1], usage[2] / 1024.0, bytes as f64 / MIB])
    }
}
