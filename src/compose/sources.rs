//! Loading the sources that a build needs: in parallel, each once, and from the cache where it can.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use foldhash::{HashMap, HashSet};
use rayon::prelude::*;

use super::config::{Config, without_layers};
use super::{BuildOptions, Error, cache};
use crate::chunk::{Chunks, Interner};
use crate::erofs::read::Pool;
use crate::manifest::{EntryKind, LayerPlan, LayerSource, Manifest, OciLocation};
use crate::oci::Platform;
use crate::progress::{Event, Observer, Task};
use crate::settings::Settings;
use crate::source::{self, Decoding, DirSource, FileRef, Origin, Spool, Stamp, Stream};
use crate::store::Staging;
use crate::tree::{Action, Change, Excludes, Layer};
use crate::varint::Get;

/// Something that gives one layer.
enum Source<'a> {
    Dir {
        path: &'a Path,
        exclude: &'a Excludes,
        selinux: bool,
    },
    /// An entry's `source`, as a layer of one node.
    File(&'a Path),
    Erofs {
        image: &'a Path,
        devices: &'a [PathBuf],
    },
    Stream(Stream),
}

impl Source<'_> {
    /// Equal for sources that give the same layer.
    fn identity(&self) -> String {
        let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
        match self {
            Self::Dir { path, exclude, selinux } => {
                format!("dir {:?} {:?} {selinux}", real(path), exclude.patterns())
            }
            Self::File(path) => format!("file {:?}", real(path)),
            Self::Erofs { image, devices } => format!("erofs {:?} {devices:?}", real(image)),
            Self::Stream(stream) => stream.identity(),
        }
    }
}

/// A source, and the images of this build that have it in their trees.
struct Wanted<'a> {
    source: Source<'a>,
    identity: String,
    users: Vec<String>,
}

/// What a layer of the manifest stands for.
#[derive(Clone)]
pub(super) struct Resolved {
    /// Places in [`Sources::layers`].
    pub layers: Vec<usize>,
    /// An OCI image has one.
    pub config: Option<Arc<Config>>,
}

/// The layers of a build.
pub(super) struct Sources {
    pub layers: Vec<Arc<Layer<FileRef>>>,
    /// By image, then by its layer in the manifest.
    pub resolved: Vec<Vec<Resolved>>,
    /// By image and entry: the layer that holds the entry's `source`.
    pub entry_files: HashMap<(usize, usize), usize>,
}

/// What the source cache should hold about a source once its files are hashed.
pub(super) struct CacheUpdate {
    key: blake3::Hash,
    users: Vec<String>,
    has_new_users: bool,
    /// How many files the cache knew.
    known: usize,
    subject: Subject,
}

enum Subject {
    Files(Vec<FileRef>),
    /// No stamp if it cannot be cached.
    Stream {
        stamp: Option<Stamp>,
        layer: Arc<Layer<FileRef>>,
        warnings: Vec<String>,
        is_fresh: bool,
    },
}

pub(super) struct Loader<'a> {
    pub manifest: &'a Manifest,
    pub options: &'a BuildOptions,
    pub settings: &'a Settings,
    pub staging: &'a Staging<'a>,
    pub interner: &'a Interner,
    /// Streams whose data is needed, so that their cached recipes will not do.
    pub must_read: &'a HashSet<blake3::Hash>,
    pub observer: &'a dyn Observer,
}

impl<'a> Loader<'a> {
    /// Loads what the `selected` images and their ancestors need.
    pub fn load(&self, selected: &[usize]) -> Result<(Sources, Vec<CacheUpdate>), Error> {
        let images = &self.manifest.images;
        let mut users = vec![Vec::new(); images.len()];
        for &image in selected {
            self.lineage(image).for_each(|ancestor| users[ancestor].push(images[image].name.clone()));
        }

        let (mut wanted, mut places) = (Vec::<Wanted<'_>>::new(), HashMap::default());
        let mut sources = Sources {
            layers: Vec::new(),
            resolved: vec![Vec::new(); images.len()],
            entry_files: HashMap::default(),
        };
        let mut opened = HashMap::default();
        for (number, image) in images.iter().enumerate().filter(|&(number, _)| !users[number].is_empty()) {
            let mut want = |source: Source<'a>| {
                let place = *places.entry(source.identity()).or_insert_with_key(|identity| {
                    wanted.push(Wanted { source, identity: identity.clone(), users: Vec::new() });
                    wanted.len() - 1
                });
                wanted[place].users.extend_from_slice(&users[number]);
                place
            };
            let platform = self.lineage(number).find_map(|image| images[image].platform.as_ref());
            for layer in &image.layers {
                let (found, config) = self.resolve(layer, platform, &mut opened)?;
                sources.resolved[number]
                    .push(Resolved { layers: found.into_iter().map(&mut want).collect(), config });
            }
            for (place, entry) in image.entries.iter().enumerate() {
                if let Some(EntryKind::Source(path)) = &entry.kind {
                    sources.entry_files.insert((number, place), want(Source::File(path)));
                }
            }
        }

        let _task = Task::begin(self.observer, "finding files", None);
        let (spool, pool) = (OnceLock::new(), Pool::new());
        let loaded: Vec<_> =
            wanted.into_par_iter().with_max_len(1).map(|one| self.read(one, &spool, &pool)).collect();
        let updates;
        (sources.layers, updates) = loaded.into_iter().collect::<Result<_, Error>>()?;
        Ok((sources, updates))
    }

    /// The image, its parent, and so on.
    fn lineage(&self, image: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(image), |&image| self.manifest.images[image].from)
    }

    fn resolve(
        &self,
        layer: &'a LayerPlan,
        platform: Option<&Platform>,
        opened: &mut HashMap<String, (Vec<Stream>, Arc<Config>)>,
    ) -> Result<(Vec<Source<'a>>, Option<Arc<Config>>), Error> {
        let source = match &layer.source {
            LayerSource::Dir { path, selinux } => {
                Source::Dir { path, exclude: &layer.exclude, selinux: *selinux }
            }
            LayerSource::Tar(path) => Source::Stream(Stream::of_tar(path)?),
            LayerSource::Erofs { image, devices } => Source::Erofs { image, devices },
            LayerSource::Oci { location, platform: own } => {
                let platform = own.as_ref().or(platform);
                let key = format!("{location:?} {platform:?}");
                if !opened.contains_key(&key) {
                    let image = self.open_oci(location, platform)?;
                    opened.insert(key.clone(), (image.layers, Arc::new(without_layers(image.config))));
                }
                let (streams, config) = opened[&key].clone();
                return Ok((streams.into_iter().map(Source::Stream).collect(), Some(config)));
            }
        };
        Ok((vec![source], None))
    }

    fn open_oci(
        &self,
        location: &OciLocation,
        platform: Option<&Platform>,
    ) -> Result<source::oci::OciImage, Error> {
        Ok(match location {
            OciLocation::Local { path, tag } => {
                source::oci::open(path, tag.as_deref(), platform, &|| Ok(self.staging.scratch.new_path()))?
            }
            OciLocation::Registry(reference) => {
                let (options, observer) = (&self.options.registry, self.observer);
                let parsed = reference.parse()?;
                let (blobs, manifest) =
                    crate::registry::download_image(self.staging, &parsed, platform, options, observer)?;
                source::oci::open_manifest(&blobs, &manifest, &format!("docker://{reference}"))?
            }
        })
    }

    fn read(
        &self,
        wanted: Wanted<'_>,
        spool: &OnceLock<Arc<Spool>>,
        pool: &Pool,
    ) -> Result<(Arc<Layer<FileRef>>, CacheUpdate), Error> {
        let Wanted { source, identity, mut users } = wanted;
        let key = cache::key(&identity, self.settings);
        let mut cached = self.staging.store().read_cache(&key).filter(|_| !self.options.no_cache);
        let old_users = cached.as_mut().map(|cached| std::mem::take(&mut cached.users)).unwrap_or_default();
        users.extend_from_slice(&old_users);
        users.sort_unstable();
        users.dedup();

        let mut warn = |warning: String| self.observer.event(Event::Warning(&warning));
        let (store, nothing) = (self.staging.store().path(), Excludes::default());
        let layer = match source {
            Source::Dir { path, exclude, selinux } => {
                DirSource { root: path, exclude, keep_selinux: selinux, store }.read_layer(&mut warn)?
            }
            Source::File(path) => {
                let node = DirSource { root: path, exclude: &nothing, keep_selinux: true, store }
                    .read_file(&mut warn)?;
                Layer { changes: vec![Change { path: Box::default(), action: Action::Put(Arc::new(node)) }] }
            }
            Source::Erofs { image, devices } => source::read_erofs(pool, image, devices)?,
            Source::Stream(stream) => {
                let stamp = Stamp::of_paths([stream.path()]);
                let hit = cached.filter(|_| !self.must_read.contains(&key)).and_then(|mut input| {
                    let is_same = stamp == Some(Stamp(input.get_array().ok()?));
                    // A layer that was saved again has a new file, but can prove that it is the same.
                    (is_same || stream.matches_digest())
                        .then(|| cache::read_layer(&mut input, self.interner).ok())?
                        .map(|hit| (hit, is_same))
                });
                let ((layer, warnings), is_fresh) = match hit {
                    Some((hit, is_same)) => (hit, !is_same),
                    None => (self.read_stream(&stream, spool)?, true),
                };
                warnings.iter().cloned().for_each(warn);
                let layer = Arc::new(layer);
                let stamp = stamp.or(stream.has_digest().then_some(Stamp([0; 32])));
                let subject = Subject::Stream { stamp, layer: Arc::clone(&layer), warnings, is_fresh };
                return Ok((
                    layer,
                    CacheUpdate { key, has_new_users: users != old_users, users, known: 0, subject },
                ));
            }
        };
        let files: Vec<FileRef> = files_of(&layer).filter(|file| file.size > 0).cloned().collect();
        if let Some(mut input) = cached {
            let _ = cache::read_files(&mut input, &files, self.interner);
        }
        let known = count_cacheable(&files);
        Ok((
            Arc::new(layer),
            CacheUpdate {
                key,
                has_new_users: users != old_users,
                users,
                known,
                subject: Subject::Files(files),
            },
        ))
    }

    fn read_stream(
        &self,
        stream: &Stream,
        spool: &OnceLock<Arc<Spool>>,
    ) -> Result<(Layer<FileRef>, Vec<String>), Error> {
        let spool = match spool.get() {
            Some(spool) => spool,
            None => Spool::new(&self.staging.scratch).map(|made| spool.get_or_init(|| made))?,
        };
        let task = Task::begin(self.observer, &format!("reading {}", stream.label()), Some(stream.size()));
        let decoding = if rayon::current_num_threads() > 1 { Decoding::Threaded } else { Decoding::Inline };
        let mut warnings = Vec::new();
        let layer = stream.read(
            &mut spool.sink(),
            &mut |text| warnings.push(text),
            &|bytes| task.advance(bytes),
            decoding,
        )?;
        Ok((layer, warnings))
    }
}

fn files_of(layer: &Layer<FileRef>) -> impl Iterator<Item = &FileRef> {
    layer
        .changes
        .iter()
        .filter_map(|change| if let Action::Put(node) = &change.action { node.file() } else { None })
}

fn count_cacheable(files: &[FileRef]) -> usize {
    files.iter().filter(|file| file.stamp().is_some() && file.recipe.get().is_some()).count()
}

impl CacheUpdate {
    /// A cached layer must know all its files, even those that no image keeps this time.
    pub fn files_to_hash(&self) -> impl Iterator<Item = &FileRef> {
        self.cacheable_layer().into_iter().flat_map(files_of)
    }

    fn cacheable_layer(&self) -> Option<&Layer<FileRef>> {
        if let Subject::Stream { stamp: Some(_), layer, .. } = &self.subject { Some(layer) } else { None }
    }

    /// The key of this source, if it has not been read and holds one of the `needed` files.
    pub fn key_if_unread(&self, needed: &HashSet<*const source::SourceFile>) -> Option<blake3::Hash> {
        let is_missing =
            |file: &FileRef| matches!(file.origin, Origin::Unread) && needed.contains(&Arc::as_ptr(file));
        self.files_to_hash().any(is_missing).then_some(self.key)
    }

    /// Rewrites the source's cache file if there is something to add.
    pub fn save(&self, staging: &Staging<'_>, chunks: &Chunks) -> std::io::Result<()> {
        match &self.subject {
            Subject::Files(files) if self.has_new_users || count_cacheable(files) > self.known => {
                let mut out = staging.write_cache(&self.key, &self.users)?;
                cache::write_files(&mut out, files, chunks)?;
                out.finish()
            }
            Subject::Stream { stamp: Some(stamp), layer, warnings, is_fresh }
                if self.has_new_users || *is_fresh =>
            {
                let mut out = staging.write_cache(&self.key, &self.users)?;
                out.write_all(&stamp.0)?;
                cache::write_layer(&mut out, layer, warnings, chunks)?;
                out.finish()
            }
            _ => Ok(()),
        }
    }
}
