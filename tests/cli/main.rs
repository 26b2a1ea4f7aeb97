//! The `sentry-router` command, run as a user runs it, on workspaces in temporary folders.

mod check;
mod explain;
mod init;
mod usage;
mod verify;
mod workspace;
