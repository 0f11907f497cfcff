//! Opening, following new generations, and surviving bad ones.

use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use super::*;
use crate::reader::snapshot::{Snapshot, copy_folder};

fn ids(store: &TrustStore) -> Vec<String> {
    store.records().iter().map(|record| record.id.clone()).collect()
}

#[test]
fn record_is_read_as_it_was_published() {
    let (_host, store) = Host::with(&[record(OTHER, &[]), record(ISSUER, &[])]);
    assert_eq!(json!(store.record(ISSUER).unwrap()), record(ISSUER, &[]));
    assert_eq!(ids(&store), [ISSUER, OTHER]);
    let near = format!("{ISSUER}/");
    assert_eq!(store.record(&near).unwrap_err(), Refusal::NotTrusted { id: near });
}

#[test]
fn record_too_large_for_a_sled_page_is_read_too() {
    let mut large = record(ISSUER, &[]);
    large["metadata"]["logo"] = "x".repeat(900_000).into();
    let (_host, store) = Host::with(&[large]);
    assert!(store.record(ISSUER).unwrap().metadata.get().len() > 900_000);
}

#[test]
fn record_expires_without_the_daemon() {
    let (host, store) = Host::with(&[record(ISSUER, &[])]);
    host.set_clock(EXPIRES_AT - 1);
    assert!(store.record(ISSUER).is_ok() && ids(&store) == [ISSUER]);
    host.set_clock(EXPIRES_AT);
    let expired = Refusal::RecordExpired { id: ISSUER.to_owned(), expires_at: EXPIRES_AT };
    assert_eq!(store.record(ISSUER).unwrap_err(), expired);
    assert_eq!(store.keys(ISSUER).unwrap_err(), expired);
    assert!(ids(&store).is_empty());
}

#[test]
fn next_look_up_sees_a_new_generation_even_an_empty_one() {
    let (host, store) = Host::with(&[record(ISSUER, &[])]);
    host.publish(2, &[record(OTHER, &[])]);
    assert_eq!((ids(&store), store.serial()), (vec![OTHER.to_owned()], 2));
    host.publish(3, &[]);
    assert_eq!((ids(&store), store.serial()), (vec![], 3));
}

#[test]
fn serial_used_again_by_a_fresh_daemon_is_a_new_generation() {
    let (host, store) = Host::with(&[record(ISSUER, &[])]);
    let made = || fs::symlink_metadata(host.public.path().join("trusted.sled")).unwrap().modified();
    let first = made().unwrap();
    host.retire(1);
    host.publish(1, &[record(OTHER, &[])]);
    while made().unwrap() == first {
        host.link_to(1);
    }
    assert_eq!(ids(&store), [OTHER]);
}

#[test]
fn unchanged_generation_is_not_read_again() {
    let (host, store) = Host::with(&[record(ISSUER, &[])]);
    host.retire(1);
    assert_eq!(ids(&store), [ISSUER]);
    assert!(store.last_error().is_none() && store.refresh().is_ok());
}

#[test]
fn folder_without_a_snapshot_says_so() {
    let error = Host::new().open().unwrap_err().to_string();
    assert!(error.contains("trusted.sled does not exist"), "{error}");
}

#[test]
fn bad_generation_is_reported_and_the_good_one_serves_on() {
    let misfiled = record(ISSUER, &[]).to_string();
    for (altered, why) in [
        (("meta", "format", "2"), "has format 2, but this program reads format 1"),
        (("meta", "format", "one"), "its format is missing or not a number"),
        (("meta", "count", "2"), "it holds 1 of 2 records"),
        (("trusted", OTHER, "{"), "is unreadable"),
        (("trusted", OTHER, &misfiled), "another peer's record"),
    ] {
        let (host, store) = Host::with(&[record(ISSUER, &[])]);
        host.publish_altered(2, &[record(OTHER, &[])], &[altered]);
        assert_eq!(ids(&store), [ISSUER]);
        for error in [store.last_error(), store.refresh().err(), host.open().err()] {
            assert!(error.as_ref().unwrap().to_string().contains(why), "{error:?}");
        }
        host.publish(3, &[record(OTHER, &[])]);
        assert_eq!(ids(&store), [OTHER]);
        assert!(store.last_error().is_none());
        assert_eq!(files(host.scratch.path()), [""; 0].map(PathBuf::from));
    }
}

#[test]
fn truncated_generation_is_not_taken_for_an_empty_set() {
    let (host, store) = Host::with(&[record(ISSUER, &[])]);
    host.publish(2, &[record(OTHER, &[])]);
    fs::write(host.generation(2).join("db"), "").unwrap();
    assert_eq!(ids(&store), [ISSUER]);
    assert!(matches!(store.last_error(), Some(LoadError::Damaged { .. })));
}

#[test]
fn lost_link_is_reported_until_it_is_back() {
    let (host, store) = Host::with(&[record(ISSUER, &[])]);
    fs::remove_file(host.public.path().join("trusted.sled")).unwrap();
    assert_eq!(ids(&store), [ISSUER]);
    assert!(matches!(store.last_error(), Some(LoadError::NotPublished { .. })));
    host.link_to(7);
    assert!(matches!(store.refresh(), Err(LoadError::Io { action: "copy", .. })));
    host.link_to(1);
    assert!(store.record(ISSUER).is_ok() && store.last_error().is_none());
}

#[test]
fn passing_failure_is_retried_by_later_look_ups() {
    let (host, store) = Host::with(&[record(ISSUER, &[])]);
    fs::remove_dir(host.scratch.path()).unwrap();
    host.publish(2, &[record(OTHER, &[])]);
    assert_eq!(ids(&store), [ISSUER]);
    fs::create_dir(host.scratch.path()).unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while ids(&store) != [OTHER] {
        assert!(Instant::now() < deadline);
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[test]
fn generation_retired_during_the_copy_is_not_believed() {
    let host = Host::new();
    host.publish(1, &[record(ISSUER, &[])]);
    let loaded = Snapshot::load_with(host.public.path(), host.scratch.path(), |from, to| {
        copy_folder(from, to)?;
        if from == host.generation(1) {
            host.publish(2, &[]);
            host.retire(1);
        }
        Ok(())
    });
    assert_eq!(loaded.unwrap().serial, 2);
}

#[test]
fn read_only_generation_gets_a_private_writable_copy_and_stays_untouched() {
    let host = Host::new();
    host.publish(1, &[record(ISSUER, &[])]);
    let db = host.generation(1).join("db");
    fs::set_permissions(&db, PermissionsExt::from_mode(0o444)).unwrap();
    let before = (fs::read(&db).unwrap(), files(&host.generation(1)));
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode();
    let loaded = Snapshot::load_with(host.public.path(), host.scratch.path(), |from, to| {
        copy_folder(from, to)?;
        assert_eq!((mode(to) & 0o777, mode(&to.join("db")) & 0o600), (0o700, 0o600));
        Ok(())
    });
    assert_eq!(loaded.unwrap().entries.len(), 1);
    assert!(before == (fs::read(&db).unwrap(), files(&host.generation(1))));
}

#[test]
fn threads_never_see_a_partial_or_older_set() {
    const LAST: u64 = 12;
    let set = |serial: u64| [ISSUER, OTHER].map(|id| record(&format!("{id}/{serial:02}"), &[]));
    let (host, store) = Host::with(&set(1));
    let deadline = Instant::now() + Duration::from_secs(120);
    let read = || {
        let mut newest = 0;
        while newest < LAST {
            let seen = ids(&store);
            let serial = seen[0][ISSUER.len() + 1..].parse().unwrap();
            assert_eq!(seen[1..], [format!("{OTHER}/{serial:02}")]);
            assert!(serial >= newest && Instant::now() < deadline);
            newest = serial;
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(read);
        }
        for serial in 2..=LAST {
            host.publish(serial, &set(serial));
            host.retire(serial - 1);
        }
    });
    assert!(files(host.scratch.path()).is_empty());
}
