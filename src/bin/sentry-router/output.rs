//! Prints a subcommand's result, with every key hidden, and chooses the exit code.

use std::error::Error;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use serde_json::{Value, json};
use tracing_sentry_router::__cli::hide_secrets;

const CANNOT_RUN: u8 = 2;

/// What a subcommand found, both for a person and for a program.
pub(crate) struct Report {
    text: String,
    json: Value,
    notes: Vec<String>,
    /// Any of these makes the exit code 1.
    problems: Vec<String>,
    /// An event's id looks like a key, but must be shown.
    pub(crate) event_ids: Vec<String>,
}

impl Report {
    pub(crate) fn new(text: String, json: Value) -> Self {
        Self { text, json, notes: Vec::new(), problems: Vec::new(), event_ids: Vec::new() }
    }

    pub(crate) fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    pub(crate) fn fail(&mut self, problem: impl Into<String>) {
        self.problems.push(problem.into());
    }

    /// Records which file was read, as it may have been found without being named.
    pub(crate) fn set_source(&mut self, file: Option<&Path>) {
        let file = file.map(|path| path.display().to_string());
        self.notes.splice(..0, file.as_ref().map(|file| format!("read {file}")));
        self.json["file"] = json!(file);
    }
}

pub(crate) fn print(result: Result<Report, Box<dyn Error>>, as_json: bool) -> ExitCode {
    let (mut report, code) = match result {
        Ok(report) => {
            let code = u8::from(!report.problems.is_empty());
            (report, code)
        }
        Err(error) => {
            let mut report = Report::new(String::new(), json!({}));
            report.fail(error.to_string());
            (report, CANNOT_RUN)
        }
    };
    let hide = |text: &str| without_keys(text, &report.event_ids);
    if as_json {
        report.json["ok"] = json!(code == 0);
        report.json["notes"] = json!(report.notes);
        report.json["errors"] = json!(report.problems);
        replace_texts(&mut report.json, &hide);
        write(io::stdout(), &format!("{:#}", report.json));
    } else {
        write(io::stdout(), &hide(&report.text));
        for (label, lines) in [("note", &report.notes), ("error", &report.problems)] {
            lines.iter().for_each(|line| write(io::stderr(), &format!("{label}: {}", hide(line))));
        }
    }
    code.into()
}

/// Prints help or a usage error. The error repeats the argument, which may be a pasted DSN.
pub(crate) fn print_usage(usage: &clap::Error) -> ExitCode {
    let text = without_keys(&usage.to_string(), &[]);
    if usage.use_stderr() {
        write(io::stderr(), &text);
        return CANNOT_RUN.into();
    }
    write(io::stdout(), &text);
    ExitCode::SUCCESS
}

/// Lines up rows in columns.
pub(crate) fn table<const COLUMNS: usize>(rows: &[[String; COLUMNS]]) -> String {
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60)
    });
    let line = |row: &[String; COLUMNS]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

fn without_keys(text: &str, event_ids: &[String]) -> String {
    let is_event_id = |word: &str| event_ids.iter().any(|id| id == word.trim_end());
    (text.split_inclusive(char::is_whitespace))
        .map(|word| if is_event_id(word) { word.to_owned() } else { hide_secrets(word) })
        .collect()
}

fn replace_texts(value: &mut Value, replace: &impl Fn(&str) -> String) {
    match value {
        Value::String(text) => *text = replace(text),
        Value::Array(items) => items.iter_mut().for_each(|item| replace_texts(item, replace)),
        Value::Object(fields) => fields.values_mut().for_each(|item| replace_texts(item, replace)),
        _ => {}
    }
}

/// A reader such as `head` may close the pipe early, which must not change the exit code.
fn write(mut stream: impl Write, text: &str) {
    if !text.is_empty() {
        let _ = writeln!(stream, "{}", text.trim_end());
    }
}
