//! Profiles: that of one transaction (format 1) and the chunks of a continuous one (format 2).

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::envelope::Item;
use super::frame::{Address, Frame, Image};
use super::ids::{EventId, TraceId};
use super::json::{Object, object_bytes};
use super::outcome::Category;
use super::sdk::{SDK_NAME, SDK_VERSION};
use super::time::Timestamp;
use crate::sys::host::host;

/// 101 Hz, which keeps out of step with work that repeats at round rates.
pub(crate) const SAMPLE_PERIOD: Duration = Duration::from_nanos(1_000_000_000 / 101);

/// Samples further apart than this had something else between them. The kernel looks at timers
/// only on its tick, so those of a busy thread are not exactly one period apart.
const MAX_GAP: Duration = Duration::from_millis(15);

/// Unlike events, profiles are symbolicated under this platform and not under `native`.
const PLATFORM: &str = "rust";

/// The one frame of a sample that stands for time not sampled, in format 1.
const GAP: &str = "(idle or other work)";

/// Samples, with each stack and frame kept once.
#[derive(Debug, Default)]
pub(crate) struct Profile {
    frames: Vec<Arc<Frame>>,
    frame_ids: HashMap<Arc<Frame>, u32>,
    /// Frame ids, innermost first, and the stack's own id.
    stacks: HashMap<Vec<u32>, u32>,
    threads: BTreeMap<u32, Thread>,
    size: usize,
}

#[derive(Debug, Default)]
struct Thread {
    name: Option<Arc<str>>,
    /// Times and stack ids.
    samples: Vec<(Timestamp, u32)>,
}

/// What a profile says beyond its samples.
pub(crate) struct Details<'a> {
    pub(crate) release: Option<&'a str>,
    pub(crate) environment: &'a str,
    /// Given only if Sentry is to name the frames, as it then discards our names.
    pub(crate) images: &'a [Arc<Image>],
    /// Gives what is shown in place of a file's path, if that differs.
    pub(crate) shorten_path: fn(&str) -> Option<String>,
    pub(crate) is_in_app: &'a dyn Fn(&Frame) -> Option<bool>,
}

/// The transaction that a profile travels with.
pub(crate) struct Subject<'a> {
    pub(crate) id: EventId,
    pub(crate) name: &'a str,
    pub(crate) trace_id: TraceId,
    pub(crate) start: Timestamp,
}

impl Profile {
    /// Adds a sample whose `frames` run outermost first.
    pub(crate) fn add(
        &mut self,
        time: Timestamp,
        thread_id: u32,
        thread_name: Option<&Arc<str>>,
        frames: &[Arc<Frame>],
    ) {
        if frames.is_empty() {
            return;
        }
        let stack: Vec<u32> = frames.iter().rev().map(|frame| self.frame_id(frame)).collect();
        let next_id = self.stacks.len() as u32;
        let stack_id = *self.stacks.entry(stack).or_insert_with(|| {
            self.size += 6 * frames.len();
            next_id
        });
        let thread = self.threads.entry(thread_id).or_insert_with(|| {
            self.size += 32 + thread_name.map_or(0, |name| name.len());
            Thread { name: thread_name.cloned(), samples: Vec::new() }
        });
        thread.samples.push((time, stack_id));
        // The sample, and the gap that may follow it.
        self.size += 150;
    }

    fn frame_id(&mut self, frame: &Arc<Frame>) -> u32 {
        // A named function is one frame, whichever of its instructions was running.
        let frame = match (&frame.function, frame.address) {
            (Some(_), Some(_)) => Arc::new(Frame { address: None, ..Frame::clone(frame) }),
            _ => Arc::clone(frame),
        };
        *self.frame_ids.entry(frame).or_insert_with_key(|frame| {
            let texts = [&frame.function, &frame.module, &frame.path];
            self.size += 80 + texts.into_iter().flatten().map(String::len).sum::<usize>();
            self.frames.push(Arc::clone(frame));
            self.frames.len() as u32 - 1
        })
    }

    pub(crate) fn frames(&self) -> &[Arc<Frame>] {
        &self.frames
    }

    /// About how many bytes the payload will have.
    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// Sentry removes the threads that have one sample, and rejects a profile with none left.
    pub(crate) fn has_enough_samples(&self) -> bool {
        self.threads.values().any(|thread| thread.samples.len() >= 2)
    }

    /// The `profile` item with the id `id`.
    pub(crate) fn into_item(
        mut self,
        id: EventId,
        of: &Subject<'_>,
        details: &Details<'_>,
    ) -> Item {
        let busiest = self.threads.iter().max_by_key(|(_, thread)| thread.samples.len());
        let active_thread = busiest.map_or(0, |(&id, _)| id);
        // In this format Sentry would fill an empty stack with the frames that its neighbours share.
        let address = (!details.images.is_empty()).then_some(0);
        let gap = vec![self.frames.len() as u32];
        self.frames.push(Arc::new(Frame {
            function: Some(GAP.into()),
            address,
            ..Frame::default()
        }));
        let payload = object_bytes(|out| {
            out.field("version", "1");
            out.field("event_id", id);
            out.field("timestamp", of.start.rfc3339());
            out.object("device", |device| device.field("architecture", std::env::consts::ARCH));
            out.object("os", |os| {
                os.field("name", &host().os);
                os.field("version", host().os_version.as_deref().unwrap_or_default());
            });
            out.object("transaction", |transaction| {
                transaction.field("id", of.id);
                // Sentry rejects a profile whose transaction has no name.
                transaction.field("name", if of.name.is_empty() { "<unlabeled>" } else { of.name });
                transaction.field("trace_id", of.trace_id);
                transaction.field("active_thread_id", active_thread.to_string());
            });
            self.write(out, details, gap, |sample, time| {
                sample.field("elapsed_since_start_ns", time.since(of.start).as_nanos().to_string());
            });
        });
        item("profile", Category::Profile, &payload)
    }

    /// A `profile_chunk` item of the run `profiler_id`.
    pub(crate) fn into_chunk(self, profiler_id: EventId, details: &Details<'_>) -> Item {
        let payload = object_bytes(|out| {
            out.field("version", "2");
            out.field("profiler_id", profiler_id);
            out.field("chunk_id", EventId::random());
            out.object("client_sdk", |sdk| {
                sdk.field("name", SDK_NAME);
                sdk.field("version", SDK_VERSION);
            });
            self.write(out, details, Vec::new(), |sample, time| sample.field("timestamp", time));
        });
        item("profile_chunk", Category::ProfileChunk, &payload)
    }

    fn write(
        mut self,
        out: &mut Object<'_>,
        details: &Details<'_>,
        gap: Vec<u32>,
        write_time: impl Fn(&mut Object<'_>, Timestamp),
    ) {
        out.field("platform", PLATFORM);
        out.field("release", details.release.unwrap_or_default());
        out.field("environment", details.environment);
        if !details.images.is_empty() {
            let images: Vec<&Image> = details.images.iter().map(Arc::as_ref).collect();
            out.object("debug_meta", |meta| meta.field("images", images));
        }
        let timeline = self.timeline(self.stacks.len() as u32);
        let mut stacks = vec![Vec::new(); self.stacks.len()];
        stacks.push(gap);
        self.stacks.into_iter().for_each(|(stack, id)| stacks[id as usize] = stack);

        out.object("profile", |profile| {
            profile.objects("samples", timeline, |sample, (time, thread_id, stack_id)| {
                write_time(sample, time);
                sample.field("thread_id", thread_id.to_string());
                sample.field("stack_id", stack_id);
            });
            profile.field("stacks", stacks);
            profile.objects("frames", &self.frames, |out, frame| {
                out.optional("function", frame.function.as_ref());
                out.optional("module", frame.module.as_ref());
                let shortened = frame.path.as_deref().and_then(details.shorten_path);
                out.optional("filename", shortened.as_ref().or(frame.path.as_ref()));
                out.optional("lineno", frame.line);
                out.optional("instruction_addr", frame.address.map(Address));
                let is_gap = frame.function.as_deref() == Some(GAP);
                out.optional("in_app", is_gap.then_some(false).or((details.is_in_app)(frame)));
            });
            let named = self.threads.iter().filter_map(|(id, thread)| {
                let name = BTreeMap::from([("name".to_owned(), thread.name.as_deref()?)]);
                Some((id.to_string(), name))
            });
            profile.field("thread_metadata", named.collect::<BTreeMap<_, _>>());
        });
    }

    /// Every sample in order of time, with its thread and stack.
    ///
    /// Sentry charges a stack with all the time until its thread's next sample. So where the thread
    /// went idle or ran something else, a sample with the stack `gap` ends the charge.
    fn timeline(&mut self, gap: u32) -> Vec<(Timestamp, u32, u32)> {
        let mut timeline = Vec::new();
        for (&id, Thread { samples, .. }) in &mut self.threads {
            samples.sort_unstable();
            for (index, &(time, stack)) in samples.iter().enumerate() {
                timeline.push((time, id, stack));
                if samples.get(index + 1).is_none_or(|(next, _)| next.since(time) > MAX_GAP) {
                    timeline.push((time.plus(SAMPLE_PERIOD), id, gap));
                }
            }
        }
        timeline.sort_unstable();
        timeline
    }
}

/// Relay picks a profile's quota by the header's platform, before it reads the payload.
fn item(kind: &'static str, category: Category, payload: &[u8]) -> Item {
    Item::new(kind, vec![(category, 1)], payload, |header| header.field("platform", PLATFORM))
}
