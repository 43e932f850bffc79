//! What every command has: the global options, and somewhere to print.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use erofs_compose::store::Store;

use super::bars::Bars;
use super::{Outcome, Result};

pub struct Context {
    /// From `--store`.
    pub store: Option<PathBuf>,
    pub quiet: bool,
    pub bars: Bars,
}

/// The flag of every command that reports.
#[derive(clap::Args, Clone, Copy)]
pub struct Format {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

impl Context {
    pub fn new(store: Option<PathBuf>, quiet: bool) -> Self {
        Self { store, quiet, bars: Bars::new(quiet) }
    }

    /// For commands with no manifest.
    pub fn store_path(&self) -> PathBuf {
        let from_environment =
            || std::env::var_os("EROFS_COMPOSE_STORE").filter(|path| !path.is_empty()).map(PathBuf::from);
        self.store.clone().or_else(from_environment).unwrap_or_else(|| "store".into())
    }

    pub fn open_store(&self) -> Result<Store> {
        Ok(Store::open(self.store_path())?)
    }

    /// Prints what a command did, unless `--quiet` was given.
    pub fn confirm(&self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result {
        if self.quiet { Ok(Outcome::Done) } else { print(write) }
    }
}

/// Prints a result on standard output.
pub fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result {
    let mut out = BufWriter::new(io::stdout().lock());
    write(&mut out).and_then(|()| out.flush()).map_err(output_error)?;
    Ok(Outcome::Done)
}

pub fn print_json(value: &impl serde::Serialize) -> Result {
    print(|out| {
        serde_json::to_writer_pretty(&mut *out, value)?;
        writeln!(out)
    })
}

pub fn output_error(cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("cannot write the output: {cause}"))
}
