//! Warnings that would otherwise come again for every entry.

use foldhash::HashSet;

use crate::tree::printable;

/// The most warnings for one archive.
const MAX_WARNINGS: usize = 100;

pub(super) struct Warnings<'a> {
    warn: &'a mut dyn FnMut(String),
    given: HashSet<String>,
}

impl<'a> Warnings<'a> {
    pub fn new(warn: &'a mut dyn FnMut(String)) -> Self {
        Self { warn, given: HashSet::default() }
    }

    /// Gives `message` only for the first path that it is about.
    pub fn once(&mut self, path: &[u8], message: String) {
        if self.given.len() == MAX_WARNINGS || self.given.contains(&message) {
            return;
        }
        (self.warn)(format!("/{} and any like it: {message}", printable(path)));
        self.given.insert(message);
        if self.given.len() == MAX_WARNINGS {
            (self.warn)("further warnings about this archive are not shown".to_owned());
        }
    }
}
