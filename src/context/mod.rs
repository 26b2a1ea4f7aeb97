//! What a logging call copies, in the compact forms that keep it cheap.

pub(crate) mod conventions;
pub(crate) mod fields;
pub(crate) mod http_request;
pub(crate) mod report;
pub(crate) mod role;
pub(crate) mod scope;
pub(crate) mod store;
pub(crate) mod trail;
