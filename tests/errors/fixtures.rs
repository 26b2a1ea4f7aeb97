use std::error::Error;
use std::num::ParseIntError;
use std::{fmt, io};

use serde_json::Value;

/// Wraps any error, as a library's own error type would.
#[derive(Debug)]
pub struct SaveError(pub Box<dyn Error + Send + Sync>);

impl fmt::Display for SaveError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cannot save the order")
    }
}

impl Error for SaveError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.0)
    }
}

pub fn disk_full() -> io::Error {
    io::Error::new(io::ErrorKind::StorageFull, "disk full: /var")
}

pub fn bad_number() -> ParseIntError {
    "x".parse::<u8>().unwrap_err()
}

pub fn dynamic(error: &(impl Error + 'static)) -> &(dyn Error + 'static) {
    error
}

/// The exceptions as `Type: message`, root cause first.
pub fn chain(error: &Value) -> Vec<String> {
    let exceptions = error["exception"]["values"].as_array().into_iter().flatten();
    exceptions
        .map(|link| {
            format!("{}: {}", link["type"].as_str().unwrap(), link["value"].as_str().unwrap())
        })
        .collect()
}

/// The frames of the place where it was reported, outermost first.
pub fn frames(error: &Value) -> &[Value] {
    let holder = error["exception"]["values"]
        .as_array()
        .map_or(&error["threads"]["values"][0], |chain| chain.last().unwrap());
    holder["stacktrace"]["frames"].as_array().map_or(&[], Vec::as_slice)
}
