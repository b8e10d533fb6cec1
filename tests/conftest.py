"""What the Python tests share. `.ci/run` starts them as root, in mount and network namespaces of their own."""

import fcntl
import functools
import itertools
import json
import os
import socket
import struct
import subprocess
import time
import tomllib
import urllib.request
from pathlib import Path

import pytest

pytest_plugins = ["browsing"]

ROOT = Path(__file__).parents[1]
BINARY = ROOT / "target/debug/oftener"
CHART = ROOT / "helm/oftener"
VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
ADMIN_TOKEN = "admin-token-for-tests"


def run(*command, timeout=120, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def with_binary(**variables):
    """An environment in which `oftener` is the binary under test."""
    return os.environ | {"PATH": f"{BINARY.parent}:{os.environ['PATH']}", **variables}


def wait_until(what, is_done):
    deadline = time.monotonic() + 60
    while not is_done():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


def get(port, path):
    """The body, or None unless the answer is 200."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{port}{path}"
        ) as reply:
            return reply.read().decode()
    except OSError:
        return None


def certificate(directory, names):
    """Writes `key` and `pem`, and returns them as a Secret's files. It is its own authority, and good for both ends."""
    key, pem = directory / "key", directory / "pem"
    extensions = ("-addext", f"subjectAltName={names}", "-addext", "basicConstraints=critical,CA:FALSE")
    files = ("-keyout", key, "-out", pem)
    # gRPC's library for Python does not take Ed25519.
    algorithm = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")
    run("openssl", "req", "-x509", *algorithm, "-nodes", "-subj", "/CN=t", *files, *extensions)
    return {"tls.key": key.read_text(), "tls.crt": pem.read_text(), "ca.crt": pem.read_text()}


@pytest.fixture(scope="session", autouse=True)
def loopback():
    """The chart listens on every address, so there must be no other."""
    is_alone = all(name == "lo" or not is_up(name) for _, name in socket.if_nameindex())
    assert is_alone and not is_up("lo"), "run these tests under `unshare --mount --net`"
    set_flags = 0x8914
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sh14x", b"lo", 1))


def is_up(interface):
    get_flags = 0x8913
    with socket.socket() as handle:
        return (
            struct.unpack("16sh14x", fcntl.ioctl(handle, get_flags, struct.pack("16sh14x", interface.encode(), 0)))[1]
            & 1
        )


@pytest.fixture
def start():
    """Starts processes, and kills those that still run when the test ends."""
    started = []

    def spawn(*command, **options):
        started.append(subprocess.Popen(command, **options))
        return started[-1]

    yield spawn
    for process in started:
        process.kill()
        process.wait()


class Server:
    """The real binary, on ports of its own."""

    ports = itertools.count(20_000)

    def __init__(self, spawn, home, *flags, host="127.0.0.1", admin_host="127.0.0.1", is_secured=False):
        port, self.admin_port = next(self.ports), next(self.ports)
        self.address, self.console = f"127.0.0.1:{port}", f"http://127.0.0.1:{port}/"
        self.command = [BINARY, "serve", "--listen", f"{host}:{port}", "--data-dir", home / str(port), *flags]
        self.command += ["--admin-listen", f"{admin_host}:{self.admin_port}"]
        self.spawn, self.token = spawn, ["--token", ADMIN_TOKEN] if is_secured else []
        if is_secured:
            (home / "admin-tokens").write_text(ADMIN_TOKEN)
            self.command += ["--admin-token-file", home / "admin-tokens"]
        self.start()

    def start(self):
        self.process = self.spawn(*self.command)
        wait_until("the server is ready", lambda: get(self.admin_port, "/readyz"))

    def stop(self):
        self.process.kill()
        self.process.wait()

    def run(self, *arguments, input=""):
        return run(BINARY, "--addr", self.address, *self.token, *arguments, input=input)

    def send(self, method, path, **body):
        """Calls a route below `/v1/sketches/` of a server without tokens."""
        request = urllib.request.Request(f"{self.console}v1/sketches/{path}", json.dumps(body).encode(), method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
            return json.load(reply)


@pytest.fixture
def serve(start, tmp_path):
    return functools.partial(Server, start, tmp_path)
