//! The names under which Sentry counts data, and the reasons for dropping it.

/// Declares an enum together with the name that each variant has on the wire.
macro_rules! named {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$doc])* $variant,)*
        }

        impl $name {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }

            #[allow(dead_code, reason = "reasons are only ever written")]
            pub(crate) fn from_name(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|variant| variant.name() == name)
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}
pub(super) use named;

named! {
    /// A kind of data, as Sentry counts and limits it. It displays under Sentry's name.
    Category {
        /// Error events, messages and panics.
        Error = "error",
        /// Transactions.
        Transaction = "transaction",
        /// Spans, streamed or inside a transaction, whose root counts as one.
        Span = "span",
        /// Logs.
        LogItem = "log_item",
        /// The approximate size of logs.
        LogByte = "log_byte",
        /// Metrics.
        TraceMetric = "trace_metric",
        /// The approximate size of metrics.
        TraceMetricByte = "trace_metric_byte",
        /// Profiles of one transaction.
        Profile = "profile",
        /// Chunks of a continuous profile.
        ProfileChunk = "profile_chunk",
        /// The size of attachments, in bytes.
        Attachment = "attachment",
        /// Session updates.
        Session = "session",
        /// Cron check-ins.
        Monitor = "monitor",
        /// User feedback.
        Feedback = "feedback",
    }
}

named! {
    /// Why data was dropped. It displays under Sentry's name.
    Reason {
        /// The project's send queue was full.
        QueueOverflow = "queue_overflow",
        /// Another buffer was full, such as a transaction's list of spans.
        BufferOverflow = "buffer_overflow",
        /// It was evicted from the disk spool, or could not be read back.
        CacheOverflow = "cache_overflow",
        /// The server's rate limit, or the project's `event_budget`, was in force.
        RateLimitBackoff = "ratelimit_backoff",
        /// The server could not be reached, even after retries.
        NetworkError = "network_error",
        /// The server refused it.
        SendError = "send_error",
        /// It lost the sampling draw.
        SampleRate = "sample_rate",
        /// It would have been sampled had the project not been overloaded.
        Backpressure = "backpressure",
        /// A `before_send` hook dropped it.
        BeforeSend = "before_send",
        /// An event processor, `ignore_errors` or `issue_throttle` dropped it.
        EventProcessor = "event_processor",
        /// `ignore_spans` or `ignore_transactions` named it.
        Ignored = "ignored",
        /// A profile had too few samples.
        InsufficientData = "insufficient_data",
        /// It broke a rule of the protocol, such as a size limit.
        Invalid = "invalid",
        /// A hook or sampler panicked.
        CallbackError = "callback_error",
        /// This crate failed.
        InternalSdkError = "internal_sdk_error",
    }
}

/// How much of each category an item stands for: a transaction is 1 `Transaction` and n `Span`s.
pub(crate) type Quantities = Vec<(Category, u64)>;

/// Whether an item that counts so is an attachment, which its envelope can do without.
pub(crate) fn is_attachment(quantities: &[(Category, u64)]) -> bool {
    matches!(quantities, [(Category::Attachment, _)])
}
