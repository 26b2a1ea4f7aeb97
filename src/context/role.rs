//! What a field's name says about its meaning.

use crate::protocol::User;

macro_rules! roles {
    ($($(#[$doc:meta])* $role:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub(crate) enum Role {
            $($(#[$doc])* $role,)*
        }

        impl Role {
            pub(super) const ALL: &[Self] = &[$(Self::$role),*];
        }
    };
}

roles! {
    Data,
    /// Data under one of OpenTelemetry's names, which may decide its span's name and op.
    Semantic,
    Message,
    Error,
    Tag,
    User,
    Flag,
    Sampling,
    Counter,
    Gauge,
    Distribution,
    Unit,
    Name,
    OtelName,
    NameSource,
    Op,
    Status,
    OtelStatus,
    Trace,
    Baggage,
    Route,
    Sampled,
    Transaction,
    Fingerprint,
    Level,
    Monitor,
    Schedule,
    Timezone,
    /// Data that we add to a span, which the errors inside it do not inherit.
    SpanOnly,
    /// What the `log` bridge adds, which is metadata and not data.
    Bridged,
}

const NAMES: &[(&str, Role)] = &[
    ("message", Role::Message),
    ("error", Role::Error),
    ("err", Role::Error),
    ("e", Role::Error),
    ("cause", Role::Error),
    ("exception", Role::Error),
    ("exception.message", Role::Error),
    ("sentry.unit", Role::Unit),
    ("sentry.name", Role::Name),
    ("otel.name", Role::OtelName),
    ("sentry.source", Role::NameSource),
    ("sentry.op", Role::Op),
    ("sentry.status", Role::Status),
    ("otel.status_code", Role::OtelStatus),
    ("sentry.trace", Role::Trace),
    ("sentry.baggage", Role::Baggage),
    ("sentry.route", Role::Route),
    ("sentry.sampled", Role::Sampled),
    ("sentry.transaction", Role::Transaction),
    ("sentry.fingerprint", Role::Fingerprint),
    ("sentry.level", Role::Level),
    ("sentry.monitor", Role::Monitor),
    ("sentry.monitor.schedule", Role::Schedule),
    ("sentry.monitor.timezone", Role::Timezone),
    ("log.target", Role::Bridged),
    ("log.module_path", Role::Bridged),
    ("log.file", Role::Bridged),
    ("log.line", Role::Bridged),
];

impl Role {
    pub(crate) fn of(name: &str) -> Self {
        match name.split_once('.') {
            Some(("tags", _)) => Self::Tag,
            Some(("flags", _)) => Self::Flag,
            Some(("sampling", _)) => Self::Sampling,
            Some(("counter" | "monotonic_counter", _)) => Self::Counter,
            Some(("gauge", _)) => Self::Gauge,
            Some(("histogram", _)) => Self::Distribution,
            Some(("http" | "url" | "db" | "rpc" | "messaging", _) | ("otel", "kind")) => {
                Self::Semantic
            }
            Some(("user", part)) if User::part(part).is_some() => Self::User,
            _ => NAMES.iter().find(|(known, _)| *known == name).map_or(Self::Data, |known| known.1),
        }
    }
}

/// A set of roles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Roles(u32);

impl Roles {
    pub(crate) const METRICS: Self = Self::of(&[Role::Counter, Role::Gauge, Role::Distribution]);
    /// Fields that are only data.
    pub(crate) const PLAIN: Self = Self::of(&[Role::Data, Role::Semantic]);
    /// Fields that are sent under their own name.
    pub(crate) const DATA: Self =
        Self(Self::of(&[Role::Data, Role::Semantic, Role::Error]).0 | Self::METRICS.0);
    /// Fields whose key may mark them as secret. A metric's name does not.
    pub(crate) const SCRUBBED: Self = Self::of(&[Role::Data, Role::Semantic, Role::Tag]);
    /// Fields whose text another project may come to show.
    pub(crate) const SHOWN: Self = Self(
        Self::DATA.0
            | Self::of(&[
                Role::Message,
                Role::Tag,
                Role::Flag,
                Role::Name,
                Role::OtelName,
                Role::Op,
            ])
            .0,
    );
    /// Fields that change the request.
    pub(crate) const REQUEST: Self = Self::of(&[Role::User, Role::Flag]);
    /// Fields that may begin a request inside another.
    pub(crate) const FORKING: Self = Self::of(&[Role::Trace, Role::Transaction]);
    pub(crate) const NAMING: Self =
        Self::of(&[Role::Name, Role::OtelName, Role::NameSource, Role::Semantic]);

    pub(crate) fn of_fields(metadata: &tracing::Metadata<'_>) -> Self {
        metadata.fields().iter().fold(Self(0), |roles, field| roles.with(Role::of(field.name())))
    }

    pub(crate) const fn of(roles: &[Role]) -> Self {
        match roles {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << *first as u8 | Self::of(rest).0),
        }
    }

    #[inline]
    pub(crate) fn with(self, role: Role) -> Self {
        Self(self.0 | 1 << role as u8)
    }

    #[inline]
    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline]
    pub(crate) fn has(self, role: Role) -> bool {
        self.0 & 1 << role as u8 != 0
    }

    #[inline]
    pub(crate) fn is_within(self, roles: Self) -> bool {
        self.0 & !roles.0 == 0
    }

    #[inline]
    pub(crate) fn has_any(self, roles: Self) -> bool {
        self.0 & roles.0 != 0
    }
}
