//! Prints each published record as one line of JSON, with only sled and the standard library:
//! `cargo run --example plain_sled -- PUBLISH_DIR`.
//!
//! The daemon may be down, so whoever uses a record must check its `expires_at`.

use std::error::Error;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::process::ExitCode;
use std::time::UNIX_EPOCH;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    let Some(publish_dir) = std::env::args_os().nth(1) else {
        eprintln!("usage: plain_sled PUBLISH_DIR");
        return ExitCode::from(2);
    };
    if let Err(error) = print_newest(Path::new(&publish_dir)) {
        eprintln!("{}: {error}", publish_dir.display());
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn print_newest(publish_dir: &Path) -> Result<()> {
    for _ in 0..8 {
        let generation = publish_dir.join(fs::read_link(publish_dir.join("trusted.sled"))?);
        // sled locks and writes to the folder that it opens, so each reader opens its own copy.
        let name = format!("trusted-{}-{}", std::process::id(), UNIX_EPOCH.elapsed()?.as_nanos());
        let copy = std::env::temp_dir().join(name);
        DirBuilder::new().mode(0o700).create(&copy)?;
        let copied = copy_into(&generation, &copy);
        // A generation is renamed before it is deleted, so if it is still there the copy is whole.
        let printed = generation.exists().then(|| copied.and_then(|()| print_records(&copy)));
        fs::remove_dir_all(&copy)?;
        if let Some(printed) = printed {
            return printed;
        }
    }
    Err("trusted.sled leads to no generation that can be read".into())
}

fn print_records(copy: &Path) -> Result<()> {
    let db = sled::open(copy)?;
    let (meta, trusted) = (db.open_tree("meta")?, db.open_tree("trusted")?);
    if meta.get("format")?.as_deref() != Some(b"1") {
        return Err("the snapshot is not of format 1".into());
    }
    if meta.get("count")?.as_deref() != Some(trusted.len().to_string().as_bytes()) {
        return Err("the snapshot is incomplete".into());
    }
    let mut out = io::stdout().lock();
    for record in trusted.iter().values() {
        writeln!(out, "{}", str::from_utf8(&record?)?)?;
    }
    Ok(())
}

/// `fs::copy` would carry over a read-only mode, which sled cannot open.
fn copy_into(from: &Path, to: &Path) -> Result<()> {
    for name in from.read_dir()?.map(|entry| entry.map(|entry| entry.file_name())) {
        let name = name?;
        let (from, to) = (from.join(&name), to.join(&name));
        if from.is_dir() {
            fs::create_dir(&to)?;
            copy_into(&from, &to)?;
        } else {
            io::copy(&mut File::open(from)?, &mut File::create(to)?)?;
        }
    }
    Ok(())
}
