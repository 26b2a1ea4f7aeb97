//! The data that hooks see and edit, and that direct calls take.

pub use crate::config::hooks::{Hint, SamplingContext};
pub use crate::protocol::attachment::Attachment;
pub use crate::protocol::breadcrumb::Breadcrumb;
pub use crate::protocol::event::Event;
pub use crate::protocol::exception::Exception;
pub use crate::protocol::feedback::Feedback;
pub use crate::protocol::ids::{EventId, ParseEventIdError};
pub use crate::protocol::level::Level;
pub use crate::protocol::log::Log;
pub use crate::protocol::metric::{Metric, MetricKind};
pub use crate::protocol::span::{Span, SpanStatus};
pub use crate::protocol::transaction::Transaction;
pub use crate::protocol::user::User;
pub use crate::protocol::value::Value;
