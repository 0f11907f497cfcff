//! The reader, against generations written here as the daemon writes them.

mod following;
mod tokens;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{LoadError, Options, Refusal, TrustStore};

const ISSUER: &str = "https://issuer.example";
const OTHER: &str = "https://other.example";
const NOW: i64 = 1_770_000_000;
const EXPIRES_AT: i64 = NOW + 3600;

struct Host {
    public: TempDir,
    scratch: TempDir,
    clock: Arc<AtomicI64>,
}

impl Host {
    fn new() -> Self {
        let [public, scratch] = [(); 2].map(|()| TempDir::new().unwrap());
        Self { public, scratch, clock: Arc::new(NOW.into()) }
    }

    fn with(records: &[Value]) -> (Self, TrustStore) {
        let host = Self::new();
        host.publish(1, records);
        let store = host.open().unwrap();
        (host, store)
    }

    fn open(&self) -> Result<TrustStore, LoadError> {
        let clock = self.clock.clone();
        let options = Options::default().clock(move || clock.load(Ordering::SeqCst));
        options.scratch_dir(self.scratch.path()).open(self.public.path())
    }

    fn set_clock(&self, now: i64) {
        self.clock.store(now, Ordering::SeqCst);
    }

    fn generation(&self, serial: u64) -> PathBuf {
        self.public.path().join(format!("generations/{serial}"))
    }

    fn publish(&self, serial: u64, records: &[Value]) {
        self.publish_altered(serial, records, &[]);
    }

    /// Publishes with these (tree, key, value) entries written last.
    fn publish_altered(&self, serial: u64, records: &[Value], altered: &[(&str, &str, &str)]) {
        let db = sled::Config::new().path(self.generation(serial)).flush_every_ms(None);
        let db = db.open().unwrap();
        let put = |tree: &str, key: &str, value: &str| {
            db.open_tree(tree).unwrap().insert(key, value).unwrap();
        };
        for record in records {
            put("trusted", record["id"].as_str().unwrap(), &record.to_string());
        }
        put("meta", "format", "1");
        put("meta", "serial", &serial.to_string());
        put("meta", "count", &records.len().to_string());
        altered.iter().for_each(|(tree, key, value)| put(tree, key, value));
        db.flush().unwrap();
        drop(db);
        self.link_to(serial);
    }

    fn link_to(&self, serial: u64) {
        let next = self.public.path().join("next");
        std::os::unix::fs::symlink(format!("generations/{serial}"), &next).unwrap();
        fs::rename(next, self.public.path().join("trusted.sled")).unwrap();
    }

    fn retire(&self, serial: u64) {
        let doomed = self.generation(serial).with_extension("old");
        fs::rename(self.generation(serial), &doomed).unwrap();
        fs::remove_dir_all(doomed).unwrap();
    }
}

fn record(id: &str, keys: &[Value]) -> Value {
    json!({
        "id": id, "name": "peer", "kind": "oidc", "trust": "tls", "role": "issuer",
        "source": "config", "metadata": { "issuer": id }, "jwks": { "keys": keys },
        "metadata_url": id, "issued_at": NOW, "expires_at": EXPIRES_AT,
    })
}

fn files(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}
