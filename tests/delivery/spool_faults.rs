//! The disk spool on a disk that misbehaves, and its privacy.
#![allow(unsafe_code)]

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::tempdir;
use test_support::{FakeSentry, is_child};

use crate::harness::*;
use crate::spool::{child_builder, files, leave_in_spool, run_and_shut_down};

#[test]
fn the_spool_is_private_and_holds_no_dsn() {
    if is_child() {
        // SAFETY: `umask` only sets a number in this process.
        unsafe { libc::umask(0) };
        return run_and_shut_down(child_builder(), || errors(1));
    }
    let (sentry, spool) = leave_in_spool();

    let [file] = &files(spool.path())[..] else { panic!("not one file") };
    let mode = |path: &std::path::Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(file), mode(file.parent().unwrap())), (0o600, 0o700));
    let text = std::io::read_to_string(flate2::read::GzDecoder::new(fs::File::open(file).unwrap()));
    assert!(!text.unwrap().contains(&format!("{}@", sentry.key("app"))));
}

#[test]
fn damaged_files_are_counted_and_foreign_ones_left_alone() {
    if is_child() {
        return run_and_shut_down(child_builder(), || errors(10));
    }
    let (sentry, spool) = leave_in_spool();
    let files = files(spool.path());
    let bytes = fs::read(&files[0]).unwrap();
    let mut flipped = bytes.clone();
    flipped[bytes.len() / 2] ^= 0x10;
    for (file, damaged) in files.iter().zip([&bytes[..bytes.len() - 1], &flipped, b"", b"text"]) {
        fs::write(file, damaged).unwrap();
    }
    let abandoned = files[0].with_file_name("1-00-error.1.v1.gz.part");
    let foreign = ["1-00-error.1.v2.gz", "notes.txt"].map(|name| files[0].with_file_name(name));
    foreign.iter().chain([&abandoned]).for_each(|file| fs::write(file, &bytes).unwrap());
    fs::create_dir(files[0].with_file_name("2-00-error.1.v1.gz")).unwrap();

    let (_, is_delivered) = deliver(app(sentry.dsn("app")).spool_dir(spool.path()), || errors(1));

    assert!(is_delivered);
    assert_eq!(sentry.project("app").errors().len(), 7);
    assert_eq!(sentry.project("app").reported("cache_overflow", "error"), 5);
    assert!(foreign.iter().all(|file| file.exists()) && !abandoned.exists());
}

#[test]
fn a_file_in_another_projects_folder_is_not_sent_there() {
    if is_child() {
        return run_and_shut_down(child_builder(), || errors(1));
    }
    let (sentry, spool) = leave_in_spool();
    let file = files(spool.path()).remove(0);
    let builder = app(sentry.dsn("other")).spool_dir(spool.path());
    deliver(builder.clone(), || {});
    let mut folders = fs::read_dir(spool.path()).unwrap().map(|entry| entry.unwrap().path());
    let others = folders.find(|folder| !file.starts_with(folder)).unwrap();
    fs::rename(&file, others.join(file.file_name().unwrap())).unwrap();

    deliver(builder, || {});

    assert!(sentry.project("other").errors().is_empty());
    assert_eq!(sentry.project("other").reported("cache_overflow", "error"), 1);
}

/// In the parent: the child must deliver its 20 errors, warn once and leave nothing behind.
fn expect_delivery_from_memory() {
    let (sentry, spool) = (FakeSentry::start(), tempdir().unwrap());

    let stderr = finish(child(&sentry.dsn("app")).env("SPOOL", spool.path().join("spool")));

    assert_eq!(sentry.project("app").errors().len(), 20);
    assert!(matches!(warnings(&stderr)[..], [only] if only.contains("spool_dir")), "{stderr}");
    let folders = fs::read_dir(spool.path().join("spool")).into_iter().flatten().flatten();
    assert_eq!(folders.flat_map(|folder| fs::read_dir(folder.path()).unwrap()).count(), 0);
}

#[test]
fn a_disk_that_fills_in_mid_write_loses_nothing() {
    if !is_child() {
        return expect_delivery_from_memory();
    }
    // SAFETY: both calls only change settings of this process, which is the test's own.
    unsafe {
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
        libc::setrlimit(libc::RLIMIT_FSIZE, &libc::rlimit { rlim_cur: 100, rlim_max: 100 });
    }
    assert!(deliver(child_builder(), || errors(20)).1);
}

#[test]
fn a_read_only_folder_loses_nothing() {
    if !is_child() {
        return expect_delivery_from_memory();
    }
    fs::create_dir(given("SPOOL")).unwrap();
    fs::set_permissions(given("SPOOL"), fs::Permissions::from_mode(0o555)).unwrap();
    // SAFETY: it only changes this process's user. Root, whom modes do not bind, becomes
    // `nobody`; for anyone else the call fails and is not needed.
    unsafe { libc::setuid(65534) };
    assert!(deliver(child_builder(), || errors(20)).1);
}

#[test]
fn a_spool_that_is_deleted_while_in_use_is_made_again() {
    let (gate, spool) = (Gate::default(), tempdir().unwrap());
    let sentry = gate.server();
    let router = app(sentry.dsn("app")).spool_dir(spool.path()).max_connections(1).build().unwrap();
    run(&router, || errors(5));
    eventually("five files", || files(spool.path()).len() == 5);

    fs::remove_dir_all(spool.path()).unwrap();
    run(&router, || errors(1));
    eventually("a new file", || files(spool.path()).len() == 1);
    gate.open();

    assert!(router.flush(test_support::PATIENCE));
    assert_eq!(sentry.project("app").errors().len(), 6);
}
