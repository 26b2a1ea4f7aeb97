//! How a request was answered, in HTTP or gRPC, and the span status that goes with it.

use std::fmt;

use super::span::SpanStatus;

/// Each gRPC code's span status, and the HTTP status that gRPC's own documentation pairs it with.
const GRPC: [(SpanStatus, u16); 17] = [
    (SpanStatus::Ok, 200),
    (SpanStatus::Cancelled, 499),
    (SpanStatus::Unknown, 500),
    (SpanStatus::InvalidArgument, 400),
    (SpanStatus::DeadlineExceeded, 504),
    (SpanStatus::NotFound, 404),
    (SpanStatus::AlreadyExists, 409),
    (SpanStatus::PermissionDenied, 403),
    (SpanStatus::ResourceExhausted, 429),
    (SpanStatus::FailedPrecondition, 400),
    (SpanStatus::Aborted, 409),
    (SpanStatus::OutOfRange, 400),
    (SpanStatus::Unimplemented, 501),
    (SpanStatus::InternalError, 500),
    (SpanStatus::Unavailable, 503),
    (SpanStatus::DataLoss, 500),
    (SpanStatus::Unauthenticated, 401),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ResponseStatus {
    Http(u16),
    Grpc(u16),
}

impl ResponseStatus {
    /// Reads a gRPC code's number, or its name in any style: `14`, `NotFound` or `NOT_FOUND`.
    pub(crate) fn parse_grpc(text: &str) -> Option<Self> {
        let by_name = || {
            let name = text.replace('_', "").to_ascii_lowercase();
            let name = if name == "internal" { "internalerror" } else { &name };
            let code = GRPC.iter().position(|(status, _)| status.name().replace('_', "") == name);
            code?.try_into().ok()
        };
        text.parse().ok().or_else(by_name).map(Self::Grpc)
    }

    /// The status to hold against `failed_request_status_codes`.
    pub(crate) fn as_http(self) -> u16 {
        match self {
            Self::Http(code) => code,
            Self::Grpc(code) => GRPC.get(usize::from(code)).map_or(500, |(_, http)| *http),
        }
    }

    pub(crate) fn span_status(self) -> SpanStatus {
        match self {
            Self::Grpc(code) => GRPC.get(usize::from(code)).map_or(SpanStatus::Unknown, |it| it.0),
            Self::Http(..=399) => SpanStatus::Ok,
            Self::Http(401) => SpanStatus::Unauthenticated,
            Self::Http(403) => SpanStatus::PermissionDenied,
            Self::Http(404) => SpanStatus::NotFound,
            Self::Http(409) => SpanStatus::AlreadyExists,
            Self::Http(429) => SpanStatus::ResourceExhausted,
            Self::Http(499) => SpanStatus::Cancelled,
            Self::Http(400..=498) => SpanStatus::InvalidArgument,
            Self::Http(501) => SpanStatus::Unimplemented,
            Self::Http(503) => SpanStatus::Unavailable,
            Self::Http(504) => SpanStatus::DeadlineExceeded,
            Self::Http(_) => SpanStatus::InternalError,
        }
    }
}

impl fmt::Display for ResponseStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http(code) => write!(f, "{code}"),
            Self::Grpc(code) => write!(f, "gRPC status {code} ({})", self.span_status()),
        }
    }
}
