"""OTLP to a collector that demands TLS, as the standard variables describe it."""

import http.server
import os
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from conftest import BINARY, get, run, wait_until

SERVICES = {"traces": "trace.v1.TraceService", "metrics": "metrics.v1.MetricsService"}
SERVE = [BINARY, "serve", "--listen", "127.0.0.1:7411", "--admin-listen", "127.0.0.1:7412"]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """An authority, and a certificate of its for 127.0.0.1 that serves both ends."""
    home = tmp_path_factory.mktemp("keys")
    new = ["openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    run(*new, "-subj", "/CN=authority", "-keyout", "ca.key", "-out", "ca.crt", cwd=home)
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    signed = ["-CA", "ca.crt", "-CAkey", "ca.key"]
    run(*new, *leaf, *signed, "-subj", "/CN=end", "-keyout", "end.key", "-out", "end.crt", cwd=home)
    return home


def grpc_collector(keys, security, arrived):
    """Returns its port, and what stops it."""

    def handler(signal):
        export = grpc.unary_unary_rpc_method_handler(lambda *_: arrived.add(signal) or b"")
        return grpc.method_handlers_generic_handler(
            f"opentelemetry.proto.collector.{SERVICES[signal]}", {"Export": export}
        )

    server = grpc.server(ThreadPoolExecutor(2), handlers=[handler(signal) for signal in SERVICES])
    if security == "none":
        port = server.add_insecure_port("127.0.0.1:0")
    else:
        key, certificate, authority = ((keys / name).read_bytes() for name in ["end.key", "end.crt", "ca.crt"])
        credentials = grpc.ssl_server_credentials([(key, certificate)], authority, security == "mutual")
        port = server.add_secure_port("127.0.0.1:0", credentials)
    server.start()
    return port, lambda: server.stop(0)


def http_collector(keys, security, arrived):
    class Sink(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            arrived.add(self.path.removeprefix("/v1/"))
            self.send_response(200)
            self.send_header("Content-Length", "0")
            self.end_headers()

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=keys / "ca.crt")
    context.load_cert_chain(keys / "end.crt", keys / "end.key")
    context.verify_mode = ssl.CERT_REQUIRED if security == "mutual" else ssl.CERT_NONE
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Sink)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port, server.shutdown


AUTHORITY = {"OTEL_EXPORTER_OTLP_CERTIFICATE": "ca.crt"}
IDENTITY = {"OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE": "end.crt", "OTEL_EXPORTER_OTLP_CLIENT_KEY": "end.key"}
BOTH = set(SERVICES)
CASES = [
    *(
        (protocol, "https://", security, variables, expected)
        for protocol in ["grpc", "http/protobuf"]
        for security, variables, expected in [
            ("tls", {"SSL_CERT_FILE": "ca.crt"}, BOTH),
            ("tls", AUTHORITY, BOTH),
            ("tls", {"OTEL_EXPORTER_OTLP_METRICS_CERTIFICATE": "ca.crt"}, {"metrics"}),
            ("mutual", AUTHORITY | IDENTITY, BOTH),
        ]
    ),
    ("grpc", "", "tls", AUTHORITY, BOTH),
    ("grpc", "", "none", {"OTEL_EXPORTER_OTLP_INSECURE": "true"}, BOTH),
]


@pytest.mark.parametrize(("protocol", "scheme", "security", "variables", "expected"), CASES)
def test_signals_reach_a_trusted_collector_only(keys, tmp_path, start, protocol, scheme, security, variables, expected):
    arrived = set()
    port, stop = (grpc_collector if protocol == "grpc" else http_collector)(keys, security, arrived)
    where = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"{scheme}127.0.0.1:{port}", "OTEL_EXPORTER_OTLP_PROTOCOL": protocol}
    often = {"OTEL_METRIC_EXPORT_INTERVAL": "100", "OTEL_BSP_SCHEDULE_DELAY": "100"}
    server = start(*SERVE, "--data-dir", tmp_path, cwd=keys, env=where | often | variables)
    try:
        wait_until("it is ready or gone", lambda: get(7412, "/readyz") or server.poll() is not None)
        run(BINARY, "list")
        wait_until("the signals arrive", lambda: expected <= arrived)
        server.terminate()
        assert (server.wait(60), arrived) == (0, expected)
    finally:
        stop()


@pytest.mark.parametrize(
    ("variables", "phrase"),
    [
        ({"OTEL_EXPORTER_OTLP_CERTIFICATE": "missing"}, "cannot use OTEL_EXPORTER_OTLP_CERTIFICATE"),
        ({"OTEL_EXPORTER_OTLP_CERTIFICATE": "end.key"}, "with a certificate in PEM"),
        ({"OTEL_EXPORTER_OTLP_CLIENT_KEY": "end.key"}, "must be set together"),
        ({"OTEL_EXPORTER_OTLP_INSECURE": "yes"}, "must be true or false"),
    ],
)
def test_a_setting_that_cannot_work_stops_the_start_by_name(keys, tmp_path, variables, phrase):
    where = {"OTEL_EXPORTER_OTLP_ENDPOINT": "127.0.0.1:4317", "OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"}
    options = {"cwd": keys, "env": {"PATH": os.environ["PATH"]} | where | variables, "timeout": 60}
    done = subprocess.run([*SERVE, "--data-dir", tmp_path], capture_output=True, text=True, check=False, **options)
    assert done.returncode != 0 and phrase in done.stderr, done.stderr
