//! Warnings about what an export cannot keep: one for each kind, however many files it touches.

use std::collections::BTreeMap;

use crate::progress::{Event, Observer};
use crate::tree::printable;

/// By what is lost and why: how often, and at which path first.
#[derive(Default)]
pub(super) struct Losses(BTreeMap<(&'static str, String), (u64, Vec<u8>)>);

impl Losses {
    /// `what` is a plural, as in `"sockets"`.
    pub fn add(&mut self, what: &'static str, why: impl Into<String>, path: &[u8]) {
        self.0.entry((what, why.into())).or_insert_with(|| (0, path.to_vec())).0 += 1;
    }

    pub fn report(&self, observer: &dyn Observer) {
        for ((what, why), (count, first)) in &self.0 {
            let more = if *count > 1 { format!(" and {} more", count - 1) } else { String::new() };
            observer
                .event(Event::Warning(&format!("{what} were not kept (/{}{more}): {why}", printable(first))));
        }
    }
}
