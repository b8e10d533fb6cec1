"""The server behind a real nginx: with the manual's configuration, and with the defaults."""

import json
import re
import socket
import subprocess

import pytest
from conftest import BINARY, ROOT, run, wait_until

PROXY = "127.0.0.1:7400"


def is_listening():
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", 7400)) == 0


@pytest.fixture
def nginx(start, tmp_path):
    """Starts nginx with this `server` block, and returns the path of its log."""

    def start_with(block):
        folders = "".join(
            f"{use}_temp_path {tmp_path};" for use in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        )
        main = f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
        (tmp_path / "nginx.conf").write_text(f"{main} http {{ access_log {tmp_path}/calls.log; {folders} {block} }}")
        start("nginx", "-c", tmp_path / "nginx.conf", "-e", tmp_path / "nginx.log")
        wait_until("nginx listens", is_listening)
        return tmp_path / "nginx.log"

    return start_with


def plain(upstream, settings=""):
    return f"server {{ listen 7400 http2; {settings} location / {{ grpc_pass grpc://{upstream}; }} }}"


def through(*arguments, **options):
    return run(BINARY, "--addr", PROXY, *arguments, **options)


def error_of(*arguments):
    done = subprocess.run(
        [BINARY, "--addr", PROXY, *arguments], capture_output=True, text=True, timeout=120, check=False
    )
    assert done.returncode != 0
    return done.stderr


def test_the_manuals_configuration_carries_long_streams_and_imports(serve, nginx, tmp_path):
    server = serve()
    (block,) = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/proxies.md").read_text(), re.DOTALL)
    log = nginx(block.replace("127.0.0.1:7411", server.address))
    through("create", "a", "--memory", "4MiB")
    through("insert", "a", input=("x" * 60_000 + "\n") * 200)
    through("export", "a", tmp_path / "a.sketch")
    through("import", "b", tmp_path / "a.sketch")
    assert json.loads(through("describe", "b", "--json"))["total_weight"] == 200
    curl, url = ("curl", "-sS", "--fail", "--http2-prior-knowledge"), f"http://{PROXY}/v1/sketches/c"
    assert json.loads(run(*curl, "--data-binary", f"@{tmp_path}/a.sketch", f"{url}/import"))["total_weight"] == 200
    assert "<title>oftener" in run(*curl, f"http://{PROXY}/")
    # A browser names the page's origin when it posts.
    assert '"estimate":0' in run(*curl, "-H", f"Origin: http://{PROXY}", "--json", '{"keys": ["a"]}', f"{url}/query")
    assert "[error]" not in log.read_text()


def test_with_the_defaults_a_long_stream_counts_once_and_an_import_names_the_setting(serve, nginx, tmp_path):
    server = serve()
    log = nginx(plain(server.address))
    through("create", "a", "--memory", "4MiB")
    through("insert", "a", input="".join(f"{key}\n" for key in range(500_000)))
    assert json.loads(through("describe", "a", "--json"))["total_weight"] == 500_000
    assert "too large" in log.read_text()
    through("export", "a", tmp_path / "a.sketch")
    said = error_of("import", "b", tmp_path / "a.sketch")
    assert "HTTP status 413" in said and "client_max_body_size 0" in said


def test_a_web_server_is_named_as_such(nginx):
    nginx("server { listen 7400 http2; return 404; }")
    assert "another web server answered with HTTP status 404" in error_of("list")


def test_heartbeats_keep_a_quiet_watch_open(serve, nginx, start, tmp_path):
    server = serve()
    log = nginx(plain(server.address, "grpc_read_timeout 1s;"))
    through("create", "a")
    request = {"top": {"name": "tenants/default/sketches/a"}}

    def watch(request):
        url = f"http://{PROXY}/oftener.v1.SketchService/WatchTopK"
        flags = ["--protocol", "grpc", "--http2-prior-knowledge", "--schema", ROOT / "proto"]
        with (tmp_path / f"{len(request)}.out").open("w") as out:
            return start("buf", "curl", *flags, "--data", json.dumps(request), url, stdout=out, stderr=out)

    beating = watch(request | {"heartbeat": "0.1s"})
    assert watch(request).wait(60) != 0 and log.read_text().count("upstream timed out") == 1
    wait_until("three seconds of heartbeats have come", lambda: (tmp_path / "2.out").read_text().count("{}") > 30)
    assert beating.poll() is None and log.read_text().count("upstream timed out") == 1
