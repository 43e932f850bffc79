//! What the commands that reach a registry have in common.

use std::ffi::OsStr;
use std::path::PathBuf;

use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use erofs_compose::registry::{Count, Options, Reference, Transfer};

use super::text::{count, size};

#[derive(clap::Args)]
pub struct Transport {
    /// Talk to the registry without TLS; for local ones only, as logins travel in the clear
    #[arg(long)]
    plain_http: bool,

    /// Trust the certificates in this PEM file, as well as the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Transport {
    pub fn options(self) -> Options {
        let mut options = Options::default();
        options.plain_http = self.plain_http;
        options.ca_file = self.ca_file;
        options
    }
}

/// The usual parser would repeat a bad reference, with any password that is in it.
#[derive(Clone)]
pub struct ReferenceParser;

impl TypedValueParser for ReferenceParser {
    type Value = Reference;

    fn parse_ref(
        &self,
        _: &clap::Command,
        _: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<Reference, clap::Error> {
        let parsed = value.to_string_lossy().parse();
        parsed.map_err(|error| clap::Error::raw(ErrorKind::ValueValidation, format!("{error}\n")))
    }
}

/// As in "3 blobs (1 MiB) sent, 2 blobs (9 MiB) already there".
pub fn tally(transfer: &Transfer, verb: &str, side: &str) -> String {
    let part = |moved: Count, how: &str| {
        format!("{} ({}) {how}", count(moved.blobs as usize, "blob"), size(moved.bytes))
    };
    let spared = [(transfer.mounted, "mounted".to_owned()), (transfer.skipped, format!("already {side}"))];
    let spared = spared.iter().filter(|(moved, _)| moved.blobs > 0).map(|(moved, how)| part(*moved, how));
    [part(transfer.transferred, verb)].into_iter().chain(spared).collect::<Vec<_>>().join(", ")
}
