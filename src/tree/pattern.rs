//! The patterns of a layer's `exclude` and an image's `remove`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use globset::{GlobBuilder, GlobMatcher};
use ignore::gitignore::{Gitignore, GitignoreBuilder};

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

/// A path or glob, relative to an image's root. `*` stays within a name and `**` does not.
#[derive(Debug, Clone)]
pub(crate) struct Removal {
    pattern: String,
    matcher: GlobMatcher,
}

impl Removal {
    pub fn new(pattern: &str) -> Result<Self, globset::Error> {
        let glob = GlobBuilder::new(pattern.trim_matches('/')).literal_separator(true).build()?;
        Ok(Self { pattern: pattern.to_owned(), matcher: glob.compile_matcher() })
    }
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}
