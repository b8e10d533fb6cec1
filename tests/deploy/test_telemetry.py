"""Traces and metrics through a real collector, and the metrics, alerts and dashboard under promtool."""

import gzip
import http.server
import json
import os
import re
import socket
import subprocess
import threading
from pathlib import Path

import pytest
import rotel
import yaml
from conftest import BINARY, CHART, get, run, wait_until
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

ADMIN_TOKEN = "the-admin-token-that-must-not-leak"
KEY = "a-key-that-must-not-leak"
PORTS = {"grpc": 4317, "http/protobuf": 4318}
ALERTS = CHART / "files/alerts.yaml"
CLEAN = {"PATH": os.environ["PATH"]}


@pytest.fixture
def collected(start):
    """What the collector has passed on, by path."""
    bodies = {"/v1/traces": [], "/v1/metrics": []}

    class Sink(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            bodies[self.path].append(gzip.decompress(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.send_header("Content-Length", "0")
            self.end_headers()

    sink = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Sink)
    threading.Thread(target=sink.serve_forever, daemon=True).start()
    receiving = ["--otlp-grpc-endpoint", "127.0.0.1:4317", "--otlp-http-endpoint", "127.0.0.1:4318"]
    sending = ["--otlp-exporter-endpoint", f"http://127.0.0.1:{sink.server_port}", "--otlp-exporter-protocol", "http"]
    start(
        Path(rotel.__path__[0]) / "rotel-agent",
        "start",
        *receiving,
        *sending,
        "--otlp-exporter-compression",
        "gzip",
        env=CLEAN,
    )
    for port in PORTS.values():
        wait_until("the collector listens", lambda port=port: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
    yield bodies
    sink.shutdown()


class Service:
    """A server and its sidecar, logging all that they can, after a tenant has used them."""

    def __init__(self, home, start, variables):
        self.home, self.options = home, {"cwd": home, "env": CLEAN | variables}
        (home / "tokens").write_text(ADMIN_TOKEN)
        (home / "keys").write_text("".join(f"{KEY}-{number}\n" for number in range(300)))
        logging = ["--log", "trace", "--log-format", "json"]
        serving = ["serve", "--admin-token-file", "tokens", "--oracle", "127.0.0.1:7413", "--checkpoint-after", "1KiB"]
        with (home / "log").open("a") as log:
            self.processes = [
                start(BINARY, *args, *logging, stderr=log, **self.options) for args in [["oracle"], serving]
            ]
        wait_until("both are ready", lambda: (home / "log").read_text().count('"ready"') == 2)

        self.run(f"tenant create secret-team --max-sketches 1 --token {ADMIN_TOKEN}")
        self.token = self.run(f"token create secret-team --token {ADMIN_TOKEN}").strip()
        self.options["env"] |= {"OFTENER_TOKEN": self.token, "OFTENER_TENANT": "secret-team"}
        self.run("train oracle keys --out m.onnx --steps 5")
        self.run("model push m m.onnx")
        self.run("create s --kind lcms --model m --sample keys")
        self.run("insert s", input=f"{KEY}\n")
        self.run(f"query s {KEY}")
        for refused in ["create second", f"list --token {KEY}"]:
            assert subprocess.run([BINARY, *refused.split()], check=False, **self.options).returncode == 1

    def run(self, line, **options):
        return run(BINARY, *line.split(), **self.options, **options)

    def stop(self):
        for process in reversed(self.processes):
            process.terminate()
            assert process.wait(30) == 0

    def assert_nothing_leaks(self, *outputs):
        for output in [(self.home / "log").read_bytes(), *outputs]:
            assert not any(secret.encode() in output for secret in [ADMIN_TOKEN, self.token[-32:], KEY])


def attributes(holder):
    return {attribute.key: attribute.value.string_value for attribute in holder.attributes}


def spans_by_id(bodies):
    resources = (found for body in bodies for found in ExportTraceServiceRequest.FromString(body).resource_spans)
    return {
        span.span_id: (
            attributes(found.resource)["service.name"],
            span,
        )
        for found in resources
        for scope in found.scope_spans
        for span in scope.spans
    }


def lineages(bodies):
    """For each span, its service and name and those of its ancestors in the same trace."""
    spans = spans_by_id(bodies)

    def lineage(service, span):
        parent = spans.get(span.parent_span_id)
        return [
            *(lineage(*parent) if parent and parent[1].trace_id == span.trace_id else []),
            f"{service}: {span.name}",
        ]

    return [lineage(*found) for found in spans.values()]


def metric_names(bodies):
    resources = (found for body in bodies for found in ExportMetricsServiceRequest.FromString(body).resource_metrics)
    return {metric.name for found in resources for scope in found.scope_metrics for metric in scope.metrics}


@pytest.mark.parametrize("protocol", PORTS)
def test_one_trace_spans_client_server_and_sidecar_and_metrics_arrive(protocol, tmp_path, start, collected):
    variables = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{PORTS[protocol]}",
        "OTEL_EXPORTER_OTLP_PROTOCOL": protocol,
    }
    service = Service(tmp_path, start, variables)
    service.stop()
    whole = [
        "oftener-cli: oftener insert",
        "oftener: oftener.v1.SketchService/StreamInsert",
        "oftener: score",
        "oftener-oracle: oftener.v1.OracleService/Score",
    ]
    wait_until("the whole trace is in", lambda: whole in lineages(collected["/v1/traces"]))
    wanted = {
        f"oftener.{name}" for name in ["rpc.duration", "keys", "fsync.duration", "quota.refusals", "oracle.duration"]
    }
    wait_until("the metrics are in", lambda: wanted <= metric_names(collected["/v1/metrics"]))
    spans = [span for _, span in spans_by_id(collected["/v1/traces"]).values()]
    refused = next(attributes(span) for span in spans if span.name.endswith("/ListSketches"))
    assert {key: value for key, value in refused.items() if key.startswith("rpc.")} == {
        "rpc.system.name": "grpc",
        "rpc.method": "oftener.v1.SketchService/ListSketches",
        "rpc.response.status_code": "UNAUTHENTICATED",
    }
    traced = (
        each for body in collected["/v1/traces"] for each in ExportTraceServiceRequest.FromString(body).resource_spans
    )
    measured = (
        each
        for body in collected["/v1/metrics"]
        for each in ExportMetricsServiceRequest.FromString(body).resource_metrics
    )
    resources = [attributes(each.resource) for each in (*traced, *measured)]
    instances = {each["service.instance.id"]: each["service.name"] for each in resources}
    assert sorted(name for name in instances.values() if name != "oftener-cli") == ["oftener", "oftener-oracle"]
    service.assert_nothing_leaks(*collected["/v1/traces"], *collected["/v1/metrics"])


def test_nothing_is_sent_without_an_endpoint_even_to_the_usual_ports(tmp_path, start):
    with socket.create_server(("127.0.0.1", 4317)) as grpc, socket.create_server(("127.0.0.1", 4318)) as http:
        Service(tmp_path, start, {"OTEL_METRIC_EXPORT_INTERVAL": "100"}).stop()
        for listener in [grpc, http]:
            listener.setblocking(False)
            pytest.raises(BlockingIOError, listener.accept)


def test_a_collector_that_is_down_harms_nothing(tmp_path, start):
    service = Service(tmp_path, start, {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:4318"})
    assert service.run(f"query s {KEY}").split()[1] == "1"
    service.stop()


def test_the_scrape_is_right_and_holds_all_that_the_alerts_and_the_dashboard_ask_for(tmp_path, start):
    service = Service(tmp_path, start, {})
    for line in [
        "oftener_sketches 1",
        'oftener_tenants_near_quota{quota="max_sketches"} 1',
        "oftener_checkpoint_duration",
    ]:
        wait_until(f"there is {line}", lambda line=line: line in get(7412, "/metrics"))
    scrape = get(7412, "/metrics")
    run("promtool", "check", "metrics", input=scrape)
    assert {
        'oftener_keys_total{operation="insert"} 1',
        'oftener_keys_total{operation="query"} 1',
        'oftener_quota_refusals_total{quota="max_sketches"} 1',
        'oftener_oracle_keys_total{source="model"} 301',
        'oftener_rpc_duration_seconds_count{code="RESOURCE_EXHAUSTED",method="CreateSketch"} 1',
        'oftener_rpc_duration_seconds_count{code="UNAUTHENTICATED",method="ListSketches"} 1',
        'oftener_rpc_duration_seconds_count{code="OK",method="Query"} 1',
        "oftener_tenants 2",
    } <= set(scrape.splitlines())
    assert "secret-team" not in scrape
    service.assert_nothing_leaks(scrape.encode())

    panels = json.loads((CHART / "files/dashboard.json").read_text())["panels"]
    queries = [target["expr"].replace("$__rate_interval", "5m") for panel in panels for target in panel["targets"]]
    rules = [{"record": f"panel:{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "panels.yaml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    run("promtool", "check", "rules", ALERTS, tmp_path / "panels.yaml")
    asked_for = set(re.findall(r"oftener_\w+", ALERTS.read_text() + " ".join(queries)))
    # The chart's tests look for this one in a cluster.
    assert asked_for - set(re.findall(r"^oftener_\w+", scrape, re.MULTILINE)) == {"oftener_cluster_trouble"}


CALLS = 'oftener_rpc_duration_seconds_count{job="oftener",method="Query",code="%s"}'
HEALTHY = {
    'up{job="oftener"}': "1x30",
    'oftener_sketches{job="oftener"}': "3x30",
    CALLS % "OK": "0+1000x30",
    CALLS % "NOT_FOUND": "0+500x30",
    "oftener_memory_limit_bytes": "100x30",
    "oftener_memory_used_bytes": "80x30",
    "oftener_storage_failures_total": "4x30",
    'oftener_oracle_failures_total{fault="model"}': "0+9x30",
    'kubelet_volume_stats_capacity_bytes{persistentvolumeclaim="data-oftener-0"}': "100x30",
}
TROUBLES = {
    "OftenerDown": {'up{job="oftener"}': "0x30"},
    "OftenerNotReady": {'oftener_sketches{job="oftener"}': "_x30"},
    "OftenerCannotWrite": {"oftener_storage_failures_total": "0x27 1x3"},
    "OftenerDataDamaged": {"oftener_damaged": "1x30"},
    "OftenerNoQuorum": {'oftener_cluster_trouble{cause="no_quorum"}': "1x30"},
    "OftenerReplicaHalted": {'oftener_cluster_trouble{cause="halted"}': "1x30"},
    "OftenerSyncInDoubt": {'oftener_cluster_trouble{cause="no_fsync"}': "1x30"},
    "OftenerJetStreamFillingUp": {'oftener_cluster_trouble{cause="low_space"}': "1x30"},
    "OftenerCallsFail": {CALLS % "UNAVAILABLE": "0+30x30"},
    "OftenerCallsSlow": {
        f'oftener_rpc_duration_seconds_bucket{{method="Insert",le="{le}"}}': "0+9x30" for le in [1, "+Inf"]
    },
    "OftenerDiskSlow": {f'oftener_fsync_duration_seconds_bucket{{le="{le}"}}': "0+9x30" for le in [1, "+Inf"]},
    "OftenerVolumeFillingUp": {'kubelet_volume_stats_available_bytes{persistentvolumeclaim="data-oftener-0"}': "9x30"},
    "OftenerLogGrows": {"oftener_log_size_bytes": "2000000000x30"},
    "OftenerMemoryNearlyUsed": {"oftener_memory_used_bytes": "90x30"},
    "OftenerOracleFails": {'oftener_oracle_failures_total{fault="oracle"}': "0+1x30"},
    "OftenerCredentialsStale": {"oftener_credentials_stale": "1x30"},
    "OftenerSketchCrowded": {"oftener_sketches_crowded": "1x30"},
    "OftenerSketchDrifts": {"oftener_sketches_drift": "0.3x30"},
    "OftenerTenantNearQuota": {"oftener_tenants_near_quota": "1x30"},
    "OftenerQuotaRefuses": {"oftener_quota_refusals_total": "0+1x30"},
}


def test_each_alert_fires_for_its_own_trouble_alone(tmp_path):
    assert set(TROUBLES) == {rule["alert"] for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}

    def case(series, firing):
        samples = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in firing]
        return {
            "interval": "1m",
            "input_series": [{"series": name, "values": values} for name, values in (HEALTHY | series).items()],
            "promql_expr_test": [
                {"expr": 'sum by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "30m", "exp_samples": samples}
            ],
        }

    cases = [case({}, []), *(case(series, [name]) for name, series in TROUBLES.items())]
    (tmp_path / "cases.yaml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": cases}))
    run("promtool", "test", "rules", tmp_path / "cases.yaml")
