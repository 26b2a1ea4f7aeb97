//! Where in the program a record was made.

use std::borrow::Cow;

use crate::protocol::Map;
use crate::protocol::limits::prefix;

/// Where in the program a record was made.
#[derive(Clone, Debug, Default)]
pub(crate) struct SourceLocation {
    pub(crate) target: Cow<'static, str>,
    pub(crate) module: Option<Cow<'static, str>>,
    pub(crate) file: Option<Cow<'static, str>>,
    pub(crate) line: Option<u32>,
}

impl SourceLocation {
    pub(crate) fn of(metadata: &'static tracing::Metadata<'static>) -> Self {
        Self {
            target: metadata.target().into(),
            module: metadata.module_path().map(Into::into),
            file: metadata.file().map(Into::into),
            line: metadata.line(),
        }
    }

    /// Copies metadata that lives no longer than its `log` record.
    pub(crate) fn copied(metadata: &tracing::Metadata<'_>) -> Self {
        let copy = |text: &str| prefix(text, 512).to_owned().into();
        Self {
            target: copy(metadata.target()),
            module: metadata.module_path().map(copy),
            file: metadata.file().map(copy),
            line: metadata.line(),
        }
    }

    pub(crate) fn add_to(&self, data: &mut Map) {
        data.insert("logger.name".to_owned(), self.target.as_ref().into());
        // The server scrubs a module such as `auth` under the first name, which is the official SDK's.
        let text = [
            ("code.module.name", &self.module),
            ("code.namespace", &self.module),
            ("code.file.path", &self.file),
        ];
        data.extend(
            text.into_iter()
                .filter_map(|(key, text)| Some((key.to_owned(), text.as_deref()?.into()))),
        );
        data.extend(self.line.map(|line| ("code.line.number".to_owned(), line.into())));
    }
}
