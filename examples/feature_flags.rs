//! Shows every flag that a request evaluated through `open-feature` on that request's errors.
//!
//! `cargo run --example feature_flags` prints what Sentry would get. The hook is the part to copy.

use open_feature::provider::{MockFeatureProvider, ProviderMetadata, ResolutionDetails};
use open_feature::{
    EvaluationContext, EvaluationDetails, EvaluationError, Hook, HookContext, HookHints,
    OpenFeature, Value, async_trait,
};
use tracing::{error, instrument};
use tracing_sentry_router::testing::TestSentry;
use tracing_sentry_router::{Router, set_flag};

/// It runs in the task that evaluates the flag, so the flag lands on that task's request.
struct SentryFlags;

#[async_trait]
impl Hook for SentryFlags {
    async fn before<'a>(
        &self,
        _: &HookContext<'a>,
        _: Option<&'a HookHints>,
    ) -> Result<Option<EvaluationContext>, EvaluationError> {
        Ok(None)
    }

    async fn after<'a>(
        &self,
        context: &HookContext<'a>,
        details: &EvaluationDetails<Value>,
        _: Option<&'a HookHints>,
    ) -> Result<(), EvaluationError> {
        set_flag(context.flag_key, to_json(&details.value));
        Ok(())
    }

    async fn error<'a>(&self, _: &HookContext<'a>, _: &EvaluationError, _: Option<&'a HookHints>) {}

    async fn finally<'a>(
        &self,
        _: &HookContext<'a>,
        _: &EvaluationDetails<Value>,
        _: Option<&'a HookHints>,
    ) {
    }
}

fn to_json(value: &Value) -> serde_json::Value {
    match value {
        Value::Bool(flag) => (*flag).into(),
        Value::Int(number) => (*number).into(),
        Value::Float(number) => (*number).into(),
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => items.iter().map(to_json).collect(),
        Value::Struct(object) => {
            object.fields.iter().map(|(key, value)| (key, to_json(value))).collect()
        }
    }
}

#[instrument(skip_all)]
async fn checkout(flags: &open_feature::Client) {
    let is_new = flags.get_bool_value("new_cart", None, None).await.unwrap_or(false);
    let layout = flags.get_string_value("layout", None, None).await.unwrap_or_default();
    if is_new {
        error!("the new cart cannot be shown as a {layout}");
    }
}

/// Stands in for your flag service.
fn provider() -> MockFeatureProvider {
    let mut provider = MockFeatureProvider::new();
    provider.expect_initialize().return_const(());
    provider.expect_hooks().return_const(Vec::new());
    provider.expect_metadata().return_const(ProviderMetadata::new("example"));
    provider.expect_resolve_bool_value().returning(|_, _| Ok(ResolutionDetails::new(true)));
    provider.expect_resolve_string_value().returning(|_, _| Ok(ResolutionDetails::new("grid")));
    provider
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let sentry = TestSentry::new();
    let router = Router::builder().fallback(sentry.dsn("app")).transport(sentry.clone()).build()?;
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    sentry.run(&router, || {
        runtime.block_on(async {
            let mut api = OpenFeature::default();
            api.set_provider(provider()).await;
            api.add_hook(SentryFlags).await;
            checkout(&api.create_client()).await;
        });
    });

    let error = &sentry.errors("app")[0];
    println!("{}\n{}", error["logentry"]["formatted"], error["contexts"]["flags"]["values"]);
    assert_eq!(error["contexts"]["flags"]["values"][1]["result"], "grid");
    Ok(())
}
