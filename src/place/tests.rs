use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;

use super::*;
use crate::chunk::{ChunkHash, Form, Interner, Piece, RecipeBuilder, Shape, Spot};
use crate::settings::Requested;

const BLOCK: u64 = 4096;

/// A chunk is one block here, known by a number.
#[derive(Clone)]
struct Image {
    files: Vec<Vec<u32>>,
    private: bool,
}

impl Image {
    fn of(files: impl IntoIterator<Item = Range<u32>>) -> Self {
        Self { files: files.into_iter().map(Iterator::collect).collect(), private: false }
    }

    fn chunks(&self) -> BTreeSet<u32> {
        self.files.iter().flatten().copied().collect()
    }
}

/// A store without its files.
#[derive(Default)]
struct Model {
    requested: Requested,
    /// Each blob's chunks, with the block that each is at.
    blobs: Vec<Vec<(u32, u32)>>,
    /// Each image, and the blobs that it reads.
    images: Vec<(Image, BTreeSet<usize>)>,
}

impl Model {
    fn users(&self, blob: usize) -> impl Iterator<Item = &Image> {
        self.images.iter().filter(move |(_, blobs)| blobs.contains(&blob)).map(|(image, _)| image)
    }

    fn is_wholly_used(&self, blob: usize) -> bool {
        let uses_all = |chunks: BTreeSet<u32>| self.blobs[blob].iter().all(|held| chunks.contains(&held.0));
        self.users(blob).map(Image::chunks).all(uses_all)
    }

    /// How many chunks the image's blobs hold.
    fn download(&self, image: usize) -> usize {
        self.images[image].1.iter().map(|&blob| self.blobs[blob].len()).sum()
    }

    /// Places the images jointly, and checks what must hold of every placement.
    fn build(&mut self, images: &[Image]) {
        let settings = self.requested.resolve().unwrap();
        let interner = Interner::new();
        let (mut ids, mut numbers) = (std::collections::HashMap::new(), std::collections::HashMap::new());
        for number in images.iter().flat_map(Image::chunks) {
            let hash = ChunkHash::of(Form::Blocks, &number.to_le_bytes());
            let id = interner.intern(hash, Shape::new(Form::Blocks, BLOCK as usize)).unwrap();
            ids.insert(number, id);
            numbers.insert(id, number);
        }
        let (mut recipes, mut places) = (Vec::new(), Vec::<Vec<u32>>::new());
        for image in images {
            places.push((recipes.len() as u32..).take(image.files.len()).collect());
            for file in &image.files {
                let mut recipe = RecipeBuilder::default();
                file.iter().for_each(|number| recipe.push(Piece::Chunk(ids[number])));
                recipes.push(recipe.finish());
            }
        }
        let lender = |(blob, held): (usize, &Vec<(u32, u32)>)| {
            let wanted = |&(number, start)| Some((*ids.get(&number)?, Spot::Blocks { start }));
            let (chunks, spots) = held.iter().filter_map(wanted).unzip();
            Lender {
                chunks,
                layout: BlobLayout { spots, clusters: Vec::new() },
                chunk_bytes: held.len() as u64 * BLOCK,
                is_private: self.users(blob).any(|image| image.private),
                is_wholly_used: self.is_wholly_used(blob),
            }
        };
        let lenders = self.blobs.iter().enumerate().map(lender).collect();
        let max_devices = settings.max_devices.into();
        let wants = images.iter().zip(&places);
        let fleet = Fleet {
            settings: &settings,
            chunks: &interner.freeze(),
            files: &recipes.iter().collect::<Vec<_>>(),
            images: wants
                .map(|(image, files)| Wants { files, private: image.private, max_devices })
                .collect(),
        };
        let Placement { routes, new_blobs, batches, mut allocator } = place(&fleet, lenders);

        let first_new = self.blobs.len();
        self.blobs.resize(first_new + new_blobs.len(), Vec::new());
        for batch in &batches {
            assert_eq!(batch.len() as u64, batch.items.len() as u64 * BLOCK);
            for item in batch.items.clone() {
                let chunk = new_blobs[batch.blob as usize - first_new][item as usize];
                let start = allocator.blocks(batch.blob, 1).unwrap();
                self.blobs[batch.blob as usize].push((numbers[&chunk], start));
            }
        }
        for (place, image) in images.iter().enumerate() {
            let (route, mut used) = (routes.route(place), BTreeSet::new());
            for file in &image.files {
                let mut end = None;
                for &number in file {
                    let Location { blob, item } =
                        route.locate(ids[&number]).expect("every chunk has a place");
                    let Spot::Blocks { start } = allocator.layout(blob).spots[item as usize] else {
                        panic!()
                    };
                    assert!(self.blobs[blob as usize].contains(&(number, start)));
                    assert!(end.is_none_or(|(last, end)| last == blob || end != start), "two blobs touch");
                    end = Some((blob, start + 1));
                    used.insert(blob as usize);
                }
            }
            assert!(used.len() <= max_devices);
            self.images.push((image.clone(), used));
        }
        for blob in 0..self.blobs.len() {
            assert!(self.is_wholly_used(blob) || self.users(blob).all(|image| !image.private));
        }
    }
}

fn random_image(random: &mut Rng) -> Image {
    let mut file = || -> Vec<u32> {
        let runs: Vec<_> = (0..random.u8(1..4)).map(|_| (random.u32(..30) * 4, random.u32(1..9))).collect();
        runs.into_iter().flat_map(|(start, len)| start..start + len).collect()
    };
    Image { files: (0..5).map(|_| file()).collect(), private: random.u8(..5) == 0 }
}

#[test]
fn random_histories_keep_every_rule() {
    for seed in 0..300 {
        println!("seed {seed}");
        let (mut random, mut model) = (Rng::with_seed(seed), Model::default());
        for _ in 0..4 {
            model.requested.max_devices = random.choice([1, 2, 3, 5, 32]);
            model.requested.min_blob_use = random.choice([0, 20, 100]);
            let images: Vec<_> = (0..random.u8(1..6)).map(|_| random_image(&mut random)).collect();
            model.build(&images);
        }
    }
}

#[test]
fn a_blob_is_borrowed_only_if_enough_of_it_is_used() {
    for (min_blob_use, used, is_borrowed) in [(20, 19, false), (20, 20, true), (0, 1, true), (100, 90, false)]
    {
        let mut model = Model::default();
        model.requested.min_blob_use = Some(min_blob_use);
        model.build(&[Image::of([0..50, 50..100])]);
        model.build(&[Image::of([0..used, 500..510])]);
        assert_eq!(model.images[1].1.contains(&0), is_borrowed, "{used} of 100 at {min_blob_use}%");
    }
}

#[test]
fn chunks_are_grouped_by_their_users_and_stored_once() {
    let mut model = Model::default();
    model.build(&[Image::of([0..300, 1000..1300]), Image::of([0..300, 2000..2300])]);
    assert_eq!(model.blobs.iter().map(Vec::len).collect::<Vec<_>>(), [300; 3]);
    assert_eq!([model.download(0), model.download(1)], [600; 2]);
}

#[test]
fn small_groups_merge_only_within_the_waste_budget() {
    let image = |number: u32| Image::of([0..640, 1000 * number..1000 * number + 2]);
    let mut model = Model::default();
    model.build(&[image(1), image(2), image(3)]);
    assert_eq!(model.blobs.len(), 1);

    let mut model = Model::default();
    model.build(&(1..=12).map(image).collect::<Vec<_>>());
    assert!((2..13).contains(&model.blobs.len()));
    assert!((0..12).all(|image| model.download(image) <= 642 + 642 / 64));
}
