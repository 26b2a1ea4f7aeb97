//! Prepares the record that a crash leaves beside the spool, and sends those that earlier runs left.
//!
//! `sys/signals/crash.rs` writes the record, and `docs/delivery.md` describes it.

use std::ffi::{CString, OsStr};
use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value as Json, json};

use super::owner::{self, PanicFile};
use super::routing::Routing;
use crate::client::errors::{CapturedError, CrashDetails, CrashRecord, ErrorPipeline};
use crate::client::snapshot::ContextSnapshot;
use crate::context::{Fields, Report, SourceLocation};
use crate::protocol::{Exception, Image, Level, Mechanism, Timestamp, TracePosition};
use crate::stacktrace::{self, Stack};
use crate::sys::diagnostics::WarnOnce;
use crate::sys::signals::crash::{self, Crash, Plan, RECORD_EXTENSION};
use crate::sys::worker::Worker;
use crate::transport::{LockedFile, make_private_folder};

/// The handler waits this much longer than the flush, so that the flush can finish by itself.
const GRACE: Duration = Duration::from_millis(200);
const MAX_RECORD_BYTES: u64 = 1 << 20;

/// What the handler should do under this routing. Also sends the records that are left.
pub(super) fn prepare(routing: &Arc<Routing>, background: &Worker) -> Option<Plan> {
    (routing.settings.capture_crashes && routing.is_collecting()).then_some(())?;
    let record = folder(routing).and_then(|(folder, max_age)| {
        let name = CString::new(folder.as_os_str().as_bytes()).ok()?;
        let own = routing.clone();
        if fs::read_dir(&folder).is_ok_and(|mut files| files.next().is_some()) {
            background.submit(0, move || send_records(&own, &folder, max_age));
        }
        Some((name, header(routing)))
    });
    Some(Plan { timeout: routing.settings.shutdown_timeout.saturating_add(GRACE), record })
}

/// The folder in the default route's spool, else in any route's, and how long that keeps a file.
fn folder(routing: &Routing) -> Option<(PathBuf, Duration)> {
    static UNUSABLE: WarnOnce = WarnOnce::new();
    let default = routing.default_route().and_then(|route| routing.client(route));
    let projects =
        default.into_iter().chain(routing.clients()).flat_map(|it| it.destination.projects());
    let settings = projects.map(|project| project.settings()).find(|it| it.spool_dir.is_some())?;
    let folder = std::path::absolute(settings.spool_dir.as_ref()?.join("crashes")).ok()?;
    if let Err(error) = make_private_folder(&folder) {
        UNUSABLE.warn(format_args!(
            "cannot use {} ({error}), so a crash that cannot be sent at once is lost; check `spool_dir`",
            folder.display()
        ));
        return None;
    }
    Some((folder, settings.spool_max_age))
}

fn header(routing: &Routing) -> Vec<u8> {
    let describe = |image: &Arc<Image>| {
        json!({
            "code_file": image.code_file,
            "code_id": image.code_id,
            "debug_id": image.debug_id,
            "address": image.address,
            "size": image.size,
            "vm_address": image.vm_address,
        })
    };
    let images: Vec<_> = stacktrace::all_images().iter().map(describe).collect();
    let releases: serde_json::Map<_, _> =
        routing.clients().map(|it| (it.name.clone(), json!(it.settings.release))).collect();
    format!("{}\n", json!({ "images": images, "releases": releases })).into_bytes()
}

/// The event of a crash in this process, and its stack.
pub(crate) fn error_of(crash: &Crash) -> (CapturedError, Stack) {
    let folder = crash::plan().and_then(|plan| plan.record.as_ref());
    let folder = folder.map(|(folder, _)| Path::new(OsStr::from_bytes(folder.to_bytes())));
    let path = folder.zip(crash.record_name()).map(|(folder, name)| folder.join(name));
    let mut error = describe(crash.signal, crash.is_overflow, crash.micros);
    error.thread = (crash.thread_id, crash.thread_name().map(str::to_owned));
    let record = path.map(|path| CrashRecord { path, _lock: None });
    error.crash = Some(Box::new(CrashDetails { _record: record, ..CrashDetails::default() }));
    (error, Stack::from(crash.addresses()))
}

fn describe(signal: i32, is_overflow: bool, micros: u64) -> CapturedError {
    let (name, cause) = match signal {
        libc::SIGSEGV if is_overflow => ("SIGSEGV", "stack overflow"),
        libc::SIGSEGV => ("SIGSEGV", "invalid memory access"),
        libc::SIGBUS => ("SIGBUS", "bus error"),
        libc::SIGILL => ("SIGILL", "illegal instruction"),
        libc::SIGFPE => ("SIGFPE", "arithmetic fault"),
        _ => ("SIGABRT", "the process aborted"),
    };
    let location = SourceLocation { target: "crash".into(), ..SourceLocation::default() };
    let report = Report { exceptions: vec![Exception::new(name, cause)], backtrace: None };
    let mut error =
        CapturedError::new(Level::Fatal, Mechanism::Crash, location, Fields::default(), report);
    error.timestamp = Timestamp(micros);
    error
}

fn send_records(routing: &Routing, folder: &Path, max_age: Duration) {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    for path in paths.filter(|it| it.as_os_str().as_bytes().ends_with(RECORD_EXTENSION.as_bytes()))
    {
        // One that is locked belongs to a process that is still reporting it.
        let (Ok(file), mut text) = (LockedFile::open(&path), Vec::new()) else { continue };
        if (&file.0).take(MAX_RECORD_BYTES).read_to_end(&mut text).is_ok() {
            send_record(routing, &text, CrashRecord { path, _lock: Some(file) }, max_age);
        }
    }
}

/// A record that is damaged, too old or has no route is removed as `record` is dropped.
fn send_record(
    routing: &Routing,
    text: &[u8],
    record: CrashRecord,
    max_age: Duration,
) -> Option<()> {
    let mut lines = serde_json::Deserializer::from_slice(text).into_iter::<Json>();
    let (header, crash) = (lines.next()?.ok()?, lines.next()?.ok()?);
    let micros =
        crash["time"].as_u64().filter(|&it| Timestamp::now().since(Timestamp(it)) <= max_age)?;
    let signal = crash["signal"].as_i64()?.try_into().ok()?;
    let addresses: Vec<u64> = crash["stack"].as_array()?.iter().filter_map(Json::as_u64).collect();
    let mut images: Vec<_> = header["images"].as_array()?.iter().filter_map(read_image).collect();
    images.retain(|image| addresses.iter().any(|&address| offset_in(image, address).is_some()));

    // Another build's addresses cannot be named here, so they go to Sentry with their own images.
    let moved = in_this_process(&addresses, &images);
    let stack = |addresses: &[u64]| {
        Stack::from(&*addresses.iter().map(|&it| it as usize).collect::<Vec<_>>())
    };
    let owner =
        moved.as_ref().and_then(|it| owner::of_stack(routing, &stack(it), PanicFile::default()));
    let client = routing.client(owner.or(routing.default_route())?)?;

    let mut error = describe(signal, crash["overflow"] == true, micros);
    error.thread = (crash["thread"].as_u64()? as u32, None);
    error.crash = Some(Box::new(CrashDetails {
        _record: Some(record),
        release: header["releases"][&client.name].as_str().map(str::to_owned),
        images: moved.is_none().then_some(images),
    }));
    let (snapshot, stack) =
        (ContextSnapshot::at(TracePosition::random()), stack(&moved.unwrap_or(addresses)));
    // The sessions of this run are not to blame.
    ErrorPipeline(client).capture_unhandled(error, snapshot, stack, || None).map(drop)
}

fn read_image(image: &Json) -> Option<Arc<Image>> {
    let text = |key| image[key].as_str().map(str::to_owned);
    Some(Arc::new(Image {
        code_file: text("code_file")?,
        code_id: text("code_id"),
        debug_id: text("debug_id")?,
        debug_file: None,
        address: image["address"].as_u64()?,
        size: image["size"].as_u64()?,
        vm_address: image["vm_address"].as_u64()?,
    }))
}

fn offset_in(image: &Image, address: u64) -> Option<u64> {
    address.checked_sub(image.address).filter(|&offset| offset < image.size)
}

/// The addresses at which this process has the same code, if it has all of `images` loaded.
fn in_this_process(addresses: &[u64], images: &[Arc<Image>]) -> Option<Vec<u64>> {
    let loaded = stacktrace::all_images();
    let twin = |image: &Arc<Image>| loaded.iter().find(|it| it.debug_id == image.debug_id);
    let twins: Vec<_> = images.iter().map(twin).collect::<Option<_>>()?;
    let moved = |&address: &u64| {
        let mut pairs = images.iter().zip(&twins);
        pairs.find_map(|(image, twin)| twin.address.checked_add(offset_in(image, address)?))
    };
    Some(addresses.iter().filter_map(moved).collect())
}
