//! The flags of every command that talks to a registry.

use std::path::PathBuf;

use erofs_compose::registry::Options;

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
