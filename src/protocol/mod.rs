//! Sentry's data types, their JSON and their size limits. There is no I/O, no lock and no policy here.
//!
//! Each type has `fit`, which cuts it to what Sentry keeps, and a method that writes its JSON. Both
//! run in the background. Start with `event.rs`, then `envelope.rs`, which carries every item.

#[macro_use]
mod accessors;

pub(crate) mod attachment;
pub(crate) mod attributes;
pub(crate) mod batch;
pub(crate) mod breadcrumb;
pub(crate) mod check_in;
pub(crate) mod common;
pub(crate) mod envelope;
pub(crate) mod event;
pub(crate) mod exception;
pub(crate) mod feedback;
pub(crate) mod frame;
pub(crate) mod ids;
pub(crate) mod json;
pub(crate) mod level;
pub(crate) mod limits;
pub(crate) mod log;
pub(crate) mod metric;
pub(crate) mod outcome;
#[cfg(has_sampler)]
pub(crate) mod profile;
pub(crate) mod propagation;
pub(crate) mod response;
mod sdk;
pub(crate) mod session;
pub(crate) mod span;
pub(crate) mod time;
pub(crate) mod transaction;
pub(crate) mod unit;
pub(crate) mod user;
pub(crate) mod value;

pub(crate) use self::attachment::Attachment;
pub(crate) use self::batch::BatchKind;
pub(crate) use self::breadcrumb::Breadcrumb;
pub(crate) use self::check_in::{CheckIn, Schedule};
pub(crate) use self::common::Common;
pub(crate) use self::envelope::{Envelope, Item};
pub(crate) use self::event::{Event, Mechanism};
pub(crate) use self::exception::{Exception, StackFrame};
pub(crate) use self::feedback::Feedback;
pub(crate) use self::frame::{Frame, Image};
pub(crate) use self::ids::{EventId, SpanId, TraceId};
pub(crate) use self::level::Level;
pub(crate) use self::log::Log;
pub(crate) use self::metric::{Metric, MetricKind};
pub(crate) use self::outcome::{Category, Quantities, Reason};
pub(crate) use self::propagation::{Dsc, RemoteParent};
pub(crate) use self::response::ResponseStatus;
pub(crate) use self::sdk::{SDK_NAME, SDK_VERSION};
pub(crate) use self::session::{Aggregates, Health, LastPanic, Release, Session};
pub(crate) use self::span::{Link, Span, SpanStatus, TracePosition};
pub(crate) use self::time::Timestamp;
pub(crate) use self::transaction::{NameSource, Transaction};
pub(crate) use self::user::User;
pub(crate) use self::value::{Map, Value};
