//! `explain` tells where a record would go, and why.

use serde_json::json;
use tracing::Level;
use tracing_sentry_router::__cli::Inspection;
use tracing_sentry_router::{ConfigError, Router};

use crate::output::Report;

pub(crate) fn run(
    inspection: &Inspection,
    target: &str,
    level: Level,
) -> Result<Report, ConfigError> {
    let router = Router::builder().config(inspection.config()).build()?;
    let explanation = router.explain(target, level);
    let json = json!({
        "target": target,
        "level": level.as_str().to_lowercase(),
        "route": explanation.route(),
        "is_error": explanation.is_error(),
        "is_breadcrumb": explanation.is_breadcrumb(),
        "is_log": explanation.is_log(),
        "is_metric": explanation.is_metric(),
        "is_span": explanation.is_span(),
        "explanation": explanation.to_string(),
    });
    Ok(Report::new(explanation.to_string(), json))
}
