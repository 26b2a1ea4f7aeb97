//! Prints what the receiver got, read back from the envelopes.

use serde_json::Value;
use test_support::FakeSentry;

pub fn print(receiver: &FakeSentry, projects: &[&str]) {
    let mut spans = Vec::new();
    for &project in projects {
        let inbox = receiver.project(project);
        for error in inbox.errors() {
            print_error(project, &error);
        }
        for transaction in inbox.transactions() {
            let mut root = transaction["contexts"]["trace"].clone();
            root["description"] =
                format!("{}  (transaction in {project})", text(&transaction["transaction"])).into();
            root["start_timestamp"] = transaction["start_timestamp"].clone();
            spans.push(root);
            spans.extend_from_slice(list(&transaction["spans"]));
        }
    }
    let start = |span: &Value| span["start_timestamp"].as_f64().unwrap_or_default();
    spans.sort_by(|a, b| start(a).total_cmp(&start(b)));
    for root in spans.iter().filter(|span| span["parent_span_id"].is_null()) {
        println!("trace {}", text(&root["trace_id"]));
        print_span(root, &spans, 1);
    }
}

fn print_error(project: &str, error: &Value) {
    let (release, user) = (text(&error["release"]), text(&error["user"]["id"]));
    println!(
        "project {project}: \"{}\" (release {release}, user {user})",
        text(&error["logentry"]["formatted"])
    );
    for exception in list(&error["exception"]["values"]).iter().rev() {
        println!("  cause: {}: {}", text(&exception["type"]), text(&exception["value"]));
    }
    let trail: Vec<_> =
        list(&error["breadcrumbs"]["values"]).iter().map(|crumb| text(&crumb["message"])).collect();
    println!("  after: {}", trail.join(" > "));
}

fn print_span(span: &Value, all: &[Value], depth: usize) {
    let outcome = if span["status"] == "ok" { "" } else { "  FAILED" };
    println!("{}{}{outcome}", "  ".repeat(depth), text(&span["description"]));
    let is_child = |other: &&Value| {
        other["trace_id"] == span["trace_id"] && other["parent_span_id"] == span["span_id"]
    };
    all.iter().filter(is_child).for_each(|child| print_span(child, all, depth + 1));
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
