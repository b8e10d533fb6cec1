"""What the deployment tests share. `.ci/run` starts them as root, in mount and network namespaces of their own."""

import fcntl
import socket
import struct
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BINARY = ROOT / "target/debug/oftener"
CHART = ROOT / "helm/oftener"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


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
