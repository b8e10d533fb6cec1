//! Logs, traces and metrics. None of them ever holds a key or a secret, and no metric names a tenant.

mod meter;
mod metrics;
mod otlp;
mod rpc;

use std::io::{self, IsTerminal};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result};
use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use prometheus::Registry;
use tracing::{Level, Metadata};
use tracing_subscriber::filter::{FilterExt, filter_fn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

pub use meter::Meter;
pub use metrics::{Levels, metrics};
use otlp::variable;
pub use rpc::{Observe, observe};

/// A collector that is down must not hold up the exit for long.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

pub struct Logs {
    pub filter: EnvFilter,
    pub format: LogFormat,
}

pub struct Telemetry {
    traces: Option<SdkTracerProvider>,
    meters: Option<SdkMeterProvider>,
    /// What Prometheus scrapes.
    pub registry: Option<Registry>,
}

/// The `service.instance.id`, which tells this process from the other servers of a cluster. Traces and metrics share it.
static INSTANCE_ID: LazyLock<String> = LazyLock::new(|| format!("{:032x}", rand::random::<u128>()));

/// `OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES` override the service's name and the instance's id.
fn resource(service: &'static str) -> Resource {
    let stated = variable("OTEL_RESOURCE_ATTRIBUTES").unwrap_or_default();
    let is_stated =
        |key: &str| stated.split(',').any(|pair| pair.split('=').next().map(str::trim) == Some(key));
    let mut builder =
        Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    if variable("OTEL_SERVICE_NAME").is_none() && !is_stated("service.name") {
        builder = builder.with_service_name(service);
    }
    if !is_stated("service.instance.id") {
        builder = builder.with_attribute(KeyValue::new("service.instance.id", INSTANCE_ID.as_str()));
    }
    builder.build()
}

fn is_ours(metadata: &Metadata<'_>) -> bool {
    metadata.target().starts_with("oftener")
}

impl Telemetry {
    /// Sets up the process's logs, if it has any, and traces. It needs a runtime, and may be called only once.
    pub fn start(service: &'static str, logs: Option<Logs>) -> Result<Self> {
        // The HTTP exporter does not choose one by itself.
        let _ = crate::secret::cryptography().install_default();
        let exporter = otlp::span_exporter().context("cannot export traces")?;
        let traces = exporter.map(|exporter| {
            SdkTracerProvider::builder()
                .with_resource(resource(service))
                .with_batch_exporter(exporter)
                .build()
        });
        opentelemetry::global::set_text_map_propagator(TraceContextPropagator::new());
        let spans = traces.as_ref().map(|traces| {
            let layer = tracing_opentelemetry::layer().with_tracer(traces.tracer("oftener"));
            let wanted = filter_fn(|metadata| is_ours(metadata) && *metadata.level() <= Level::INFO);
            layer.with_location(false).with_threads(false).with_filter(wanted)
        });
        let lines = logs.map(|Logs { filter, format }| {
            let layer = tracing_subscriber::fmt::layer()
                .with_writer(io::stderr)
                .with_target(false)
                .log_internal_errors(false);
            let layer = match format {
                LogFormat::Text => layer.with_ansi(io::stderr().is_terminal()).boxed(),
                LogFormat::Json => layer.json().flatten_event(true).boxed(),
            };
            layer.with_filter(filter_fn(|metadata| metadata.is_event()).and(filter))
        });
        // The debug output of libraries can show headers and messages, and so tokens and keys. And a layer's own filter
        // would come too late to keep spans from being made, of which HTTP/2 makes several for each message.
        let has_traces = spans.is_some();
        let may_be_wanted = filter_fn(move |metadata| match is_ours(metadata) {
            true => has_traces || metadata.is_event(),
            false => metadata.is_event() && *metadata.level() <= Level::INFO,
        });
        tracing_subscriber::registry().with(spans).with(lines).with(may_be_wanted).try_init()?;
        Ok(Self { traces, meters: None, registry: None })
    }

    /// Must come before the first measurement. Without it, and without anywhere to send them, they cost nothing.
    pub fn with_metrics(mut self, service: &'static str, is_scraped: bool) -> Result<Self> {
        let exporter = otlp::metric_exporter().context("cannot export metrics")?;
        if exporter.is_none() && !is_scraped {
            return Ok(self);
        }
        let mut builder = SdkMeterProvider::builder().with_resource(resource(service));
        if let Some(exporter) = exporter {
            builder = builder.with_periodic_exporter(exporter);
        }
        if is_scraped {
            let exporter = opentelemetry_prometheus::exporter().scope_info_enabled(false);
            builder = builder
                .with_reader(exporter.with_registry(self.registry.insert(Registry::new()).clone()).build()?);
        }
        opentelemetry::global::set_meter_provider(self.meters.insert(builder.build()).clone());
        Ok(self)
    }

    /// Sends what is still waiting.
    pub async fn finish(self) {
        let flushing = tokio::task::spawn_blocking(move || {
            self.traces.iter().for_each(|traces| drop(traces.shutdown()));
            self.meters.iter().for_each(|meters| drop(meters.shutdown()));
        });
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, flushing).await;
    }
}
