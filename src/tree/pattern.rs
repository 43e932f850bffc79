//! The patterns of a layer's `exclude`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::path::{prefixes, split};

/// Gitignore-style patterns, relative to a layer's root.
#[derive(Debug, Clone)]
pub(crate) struct Excludes {
    patterns: Vec<String>,
    matcher: Gitignore,
}

impl Excludes {
    pub fn new(patterns: Vec<String>) -> Result<Self, ignore::Error> {
        let mut builder = GitignoreBuilder::new(".");
        for pattern in &patterns {
            builder.add_line(None, pattern)?;
        }
        Ok(Self { matcher: builder.build()?, patterns })
    }

    pub fn patterns(&self) -> &[String] {
        &self.patterns
    }

    /// Whether `path` itself is excluded. As in git, so is everything below an excluded directory.
    pub fn matches(&self, path: &[u8], is_directory: bool) -> bool {
        !self.patterns.is_empty()
            && !path.is_empty()
            && self.matcher.matched(as_path(path), is_directory).is_ignore()
    }
}

impl Default for Excludes {
    fn default() -> Self {
        Self { patterns: Vec::new(), matcher: Gitignore::empty() }
    }
}

/// Applies [`Excludes`] to paths that need not come with their parents, as in an archive.
pub(super) struct ExcludeFilter<'a> {
    excludes: &'a Excludes,
    last_parent: &'a [u8],
    last_parent_covered: bool,
}

impl<'a> ExcludeFilter<'a> {
    pub fn new(excludes: &'a Excludes) -> Self {
        Self { excludes, last_parent: b"", last_parent_covered: false }
    }

    /// Whether `path` or a directory above it is excluded.
    pub fn covers(&mut self, path: &'a [u8], is_directory: bool) -> bool {
        if self.excludes.patterns.is_empty() {
            return false;
        }
        let parent = split(path).0;
        if parent != self.last_parent {
            self.last_parent = parent;
            self.last_parent_covered = prefixes(parent).any(|above| self.excludes.matches(above, true));
        }
        self.last_parent_covered || self.excludes.matches(path, is_directory)
    }
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}
