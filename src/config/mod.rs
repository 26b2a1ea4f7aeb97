//! What the user asked for: options, routes, filters, and the sources they are read from.

pub(crate) mod dsn;
pub(crate) mod hooks;
