//! The real registry, Distribution, on a loopback port.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

pub struct Server {
    /// `127.0.0.1:PORT`.
    pub host: String,
    process: Child,
    _folder: TempDir,
}

impl Server {
    pub fn start() -> Self {
        Self::start_with(|_| ())
    }

    /// `edit` changes the configuration, which is JSON and so also YAML.
    pub fn start_with(edit: impl Fn(&mut Value)) -> Self {
        // Another program can take the port before the registry does.
        (0..5).find_map(|_| Self::try_start(&edit)).expect("docker-registry does not start")
    }

    fn try_start(edit: &impl Fn(&mut Value)) -> Option<Self> {
        let folder = TempDir::new().unwrap();
        let host = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let mut config = json!({
            "version": "0.1",
            "storage": {"filesystem": {"rootdirectory": folder.path().join("data")}},
            "http": {"addr": host},
        });
        edit(&mut config);
        let (config_file, log) = (folder.path().join("config.yml"), folder.path().join("log"));
        fs::write(&config_file, config.to_string()).unwrap();
        let mut command = Command::new(crate::support::needs::find_tool("docker-registry").unwrap());
        command.env_clear().arg("serve").arg(config_file);
        let process = command.stdout(Stdio::null()).stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut server = Self { host, process, _folder: folder };
        while server.process.try_wait().unwrap().is_none() {
            if fs::read_to_string(&log).unwrap().contains("listening on") {
                return TcpStream::connect(&server.host).is_ok().then_some(server);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        eprintln!("{}", fs::read_to_string(&log).unwrap());
        None
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub struct Certificate {
    pub pem: PathBuf,
    pub key: PathBuf,
}

impl Certificate {
    /// With no `issuer` it is an authority, as `openssl req -x509` makes by default.
    pub fn new(folder: &Path, name: &str, hosts: &str, issuer: Option<&Self>) -> Self {
        let (pem, key) = (folder.join(format!("{name}.pem")), folder.join(format!("{name}.key")));
        let mut command = Command::new("openssl");
        command.args("req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(' '));
        command.args(["-subj", &format!("/CN={name}"), "-addext", &format!("subjectAltName={hosts}")]);
        if let Some(issuer) = issuer {
            command.args(["-addext", "basicConstraints=CA:FALSE"]);
            command.arg("-CA").arg(&issuer.pem).arg("-CAkey").arg(&issuer.key);
        }
        let output = command.arg("-out").arg(&pem).arg("-keyout").arg(&key).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        Self { pem, key }
    }

    pub fn serve(&self, config: &mut Value) {
        config["http"]["tls"] = json!({"certificate": self.pem, "key": self.key});
    }
}
