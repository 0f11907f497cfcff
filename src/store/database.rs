//! The sled database in `state_dir`, with the durability and the checks that sled leaves out.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};

use super::checksum::{self, Checksum};
use super::{Contents, StoreError};
use crate::{disk, sled_faults};

pub(super) const DATABASE: &str = "private.sled";
/// Holds the last serial committed. sled drops a damaged end of its log without a word.
pub(super) const WITNESS: &str = "serial";

/// The daemon keeps its own copy of everything, so sled's cache only has to serve writes.
const CACHE_BYTES: u64 = 2 << 20;

pub(super) type Entry = Result<(String, sled::IVec), String>;

pub(super) struct Database {
    folder: PathBuf,
    sled: sled::Db,
    synced: HashSet<PathBuf>,
    checksum: Checksum,
}

impl Database {
    pub fn exists(folder: &Path) -> bool {
        folder.join(DATABASE).exists()
    }

    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        let config = sled::Config::new()
            .path(folder.join(DATABASE))
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(None);
        let damaged = |why: String| StoreError::Damaged { path: folder.to_owned(), why };
        let unopened =
            |cause| StoreError::Io { action: "open the state in", path: folder.to_owned(), cause };
        sled_faults::release(&folder.join(DATABASE)).map_err(unopened)?;
        remove_unfinished_indexes(&folder.join(DATABASE)).map_err(unopened)?;
        // sled asserts much of what it reads.
        match catch_unwind(std::panic::AssertUnwindSafe(|| config.open())) {
            Ok(Ok(sled)) => Ok(Self {
                folder: folder.to_owned(),
                sled,
                synced: HashSet::new(),
                checksum: Checksum::default(),
            }),
            Ok(Err(error)) => Err(match sled_faults::original(error) {
                cause if means_damage(&cause) => damaged(cause.to_string()),
                cause => unopened(cause),
            }),
            Err(_) => Err(damaged("sled cannot read it".to_owned())),
        }
    }

    /// Loads a private copy and runs `read` on it, since opening a sled database writes to it.
    pub fn with_copy<T>(
        folder: &Path,
        read: impl FnOnce(&Self, Contents) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let fail =
            |cause| StoreError::Io { action: "read the state in", path: folder.to_owned(), cause };
        let scratch = tempfile::tempdir().map_err(fail)?;
        let copy = scratch.path().join("state");
        disk::create_folder(&copy, 0o700).map_err(fail)?;
        let source = folder.join(DATABASE);
        disk::walk(&source, &mut |path, is_folder| {
            let target = copy.join(path.strip_prefix(folder).map_err(io::Error::other)?);
            fs::create_dir_all(target.parent().unwrap_or(&copy))?;
            if is_folder { fs::create_dir_all(target) } else { fs::copy(path, target).map(drop) }
        })
        .map_err(fail)?;
        let opened = Self::open(&copy).map_err(|error| match error {
            StoreError::Damaged { why, .. } => StoreError::Damaged { path: folder.to_owned(), why },
            other => other,
        })?;
        let mut database = Self { folder: folder.to_owned(), ..opened };
        let contents = database.load()?;
        read(&database, contents)
    }

    /// Every key and value but the checksum, in the order of the keys.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let is_checksum = |(key, _): &(sled::IVec, _)| *key == checksum::KEY;
        let mut entries = self.sled.iter().filter(move |e| !e.as_ref().is_ok_and(is_checksum));
        std::iter::from_fn(move || {
            match catch_unwind(std::panic::AssertUnwindSafe(|| entries.next())) {
                Ok(entry) => {
                    Some(entry?.map_err(|error| error.to_string()).and_then(|(key, value)| {
                        Ok((
                            String::from_utf8(key.to_vec()).map_err(|_| "a key is not text")?,
                            value,
                        ))
                    }))
                }
                Err(_) => Some(Err("sled cannot read it".to_owned())),
            }
        })
    }

    /// Reads everything, and refuses it unless it is just what was last written. Writing to a
    /// database that is not empty needs this first.
    pub fn load(&mut self) -> Result<Contents, StoreError> {
        let mut found = Checksum::default();
        let entries = self.entries().inspect(|entry| {
            entry.iter().for_each(|(key, value)| found.note(key, Some(value)));
        });
        let contents = Contents::read(entries, &self.folder)?;
        // The witness is written after a commit, so it can lag behind the database but never lead.
        let witness = self.folder.join(WITNESS);
        match fs::read_to_string(&witness).ok().and_then(|text| text.trim().parse().ok()) {
            Some(made) => self.check_serial(&contents, made)?,
            None if contents.serial > 1 => tracing::warn!(
                "{} is missing or unreadable, so a loss of the last commits would not show",
                witness.display()
            ),
            None => {}
        }
        let stored = self.sled.get(checksum::KEY).map_err(|e| self.damaged(e.to_string()))?;
        if stored.as_deref() != found.encoded().as_deref() {
            return Err(self.damaged("some entries are not as they were last written".to_owned()));
        }
        self.checksum = found;
        Ok(contents)
    }

    pub fn check_serial(&self, contents: &Contents, made: u64) -> Result<(), StoreError> {
        match contents.serial {
            serial if serial < made => {
                Err(self.damaged(format!("it ends at commit {serial}, but {made} were made")))
            }
            _ => Ok(()),
        }
    }

    /// Applies all of `writes` or none, and returns when they would survive a power cut.
    pub fn write(
        mut self,
        writes: Vec<(String, Option<Vec<u8>>)>,
        serial: u64,
    ) -> Result<Self, StoreError> {
        let mut batch = sled::Batch::default();
        for (key, value) in writes {
            self.checksum.note(&key, value.as_deref());
            match value {
                Some(value) => batch.insert(key.into_bytes(), value),
                None => batch.remove(key.into_bytes()),
            }
        }
        if let Some(total) = self.checksum.encoded() {
            batch.insert(checksum::KEY, total);
        }
        let path = self.folder.clone();
        let fail =
            |cause| StoreError::Io { action: "write the state in", path: path.clone(), cause };
        self.sled = sled_faults::write(self.sled, |sled| sled_faults::apply_whole(sled, batch))
            .map_err(|failure| fail(failure.cause))?;
        self.sync().and_then(|()| self.witness(serial)).map_err(fail)?;
        Ok(self)
    }

    /// On Linux sled's flush neither empties the drive's cache nor covers its files of large values.
    fn sync(&mut self) -> io::Result<()> {
        let database = self.folder.join(DATABASE);
        let blobs = database.join("blobs");
        let mut present = fs::read_dir(&blobs)?
            .map(|blob| Ok(blob?.path()))
            .collect::<io::Result<HashSet<_>>>()?;
        present.extend([self.folder.clone(), database.clone(), database.join("conf")]);
        let new: Vec<&PathBuf> = present.difference(&self.synced).collect();
        for path in new.iter().copied().chain(new.first().map(|_| &blobs)) {
            match disk::sync(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                synced => synced?,
            }
        }
        self.synced = present;
        File::open(database.join("db"))?.sync_data()
    }

    fn witness(&self, serial: u64) -> io::Result<()> {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.folder.join(WITNESS))?;
        file.write_all_at(format!("{serial:20}\n").as_bytes(), 0)
    }

    fn damaged(&self, why: String) -> StoreError {
        StoreError::Damaged { path: self.folder.clone(), why }
    }
}

/// sled writes an index each time it opens. If a kill or a full disk cuts that short, it takes the
/// unfinished file for the newest index, and never opens again.
fn remove_unfinished_indexes(database: &Path) -> io::Result<()> {
    for entry in fs::read_dir(database).into_iter().flatten() {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "generating") {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}

/// As opposed to a disk that fails or a lock that is held, which pass.
fn means_damage(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
        || (error.raw_os_error().is_none() && !error.to_string().contains("could not acquire lock"))
}
