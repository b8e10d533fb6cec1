"""A disk that is really full, and a limit on memory that only the process's own cgroup has."""

import contextlib
import json
import os
import re
import resource
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import onnxruntime
import pytest
from conftest import BINARY, Server, get, run, wait_until


@pytest.fixture
def small_disk(tmp_path):
    run("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", tmp_path)
    yield tmp_path
    run("umount", "--lazy", tmp_path)


def test_tokens_can_be_revoked_on_a_full_disk_and_stay_revoked(start, small_disk):
    server = Server(start, small_disk, is_secured=True)
    server.run("tenant", "create", "team")
    tokens = [json.loads(server.run("token", "create", "team", "--json")) for _ in range(40)]
    server.run("create", "a")

    def attempt(*arguments, token=server.token, keys=""):
        command = [BINARY, "--addr", server.address, *token, *arguments]
        return subprocess.run(command, input=keys, capture_output=True, text=True, timeout=120, check=False).stderr

    def fill_up():
        with (small_disk / "filler").open("ab", buffering=0) as filler, pytest.raises(OSError, match="No space"):
            while True:
                filler.write(os.urandom(4096))
        # The log has space of its own written ahead.
        wait_until("an insert is refused", lambda: "No space" in attempt("insert", "a", keys="x" * 60_000))

    for token in tokens[:5]:
        fill_up()
        server.run("token", "revoke", "team", token["id"])
    fill_up()
    server.stop()
    (small_disk / "filler").unlink()
    server.start()
    works = ["revoked" not in attempt("list", "--tenant", "team", token=["--token", each["token"]]) for each in tokens]
    assert works == [False] * 5 + [True] * 35


def own_cgroup():
    """Where the memory controller is mounted, this process's folder there, and the files of its limit and its use."""
    lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    v1 = [path for _, controllers, path in lines if "memory" in controllers.split(",")]
    pattern = r"- cgroup \S+ \S*memory" if v1 else r"- cgroup2 "
    mounts = [
        line.split() for line in Path("/proc/self/mountinfo").read_text().splitlines() if re.search(pattern, line)
    ]
    root, mount = mounts[0][3:5]
    path = v1[0] if v1 else next(path for number, _, path in lines if number == "0")
    files = ("memory.limit_in_bytes", "memory.usage_in_bytes") if v1 else ("memory.max", "memory.current")
    return Path(mount), Path(mount, os.path.relpath(path, root)), files


@pytest.fixture
def memory_limit():
    """Makes the limit seem to be 600 MiB. Ordinary files are mounted over the real cgroups, in this namespace only."""
    mount, own, (limit, use) = own_cgroup()
    run("mount", "-t", "tmpfs", "tmpfs", mount)
    own.mkdir(parents=True, exist_ok=True)
    for folder in [own, *own.parents]:
        if folder.is_relative_to(mount):
            (folder / limit).write_text(f"{(600 << 20) if folder == own else (1 << 60)}\n")
            (folder / use).write_text("1000000\n")
            (folder / "memory.stat").write_text("anon 1000000\ntotal_rss 1000000\n")
    yield 600 << 20
    run("umount", "--lazy", mount)


def test_the_default_memory_is_half_of_the_limit_of_the_processs_own_cgroup(serve, memory_limit):
    server = serve()
    wait_until("the limit is reported", lambda: "oftener_memory_limit_bytes" in get(server.admin_port, "/metrics"))
    assert f"oftener_memory_limit_bytes {memory_limit // 2}\n" in get(server.admin_port, "/metrics")


def worker_limits(parent):
    """The limits on memory of a process's live children."""
    limits = []
    for child in "".join(task.read_text() for task in Path(f"/proc/{parent.pid}/task").glob("*/children")).split():
        with contextlib.suppress(OSError):
            # A child that is being killed has no command line any more.
            if Path(f"/proc/{child}/cmdline").read_text():
                limits.append(resource.prlimit(int(child), resource.RLIMIT_DATA)[1])
    return limits


def test_the_sidecars_workers_together_stay_within_half_of_its_limit(serve, start, tmp_path, memory_limit):
    address, keys = f"unix:{tmp_path}/socket", tmp_path / "keys"
    sidecar = start(BINARY, "oracle", "--listen", address, "--onnx-runtime", onnxruntime.__path__[0])
    wait_until("the sidecar listens", (tmp_path / "socket").exists)
    server = serve("--oracle", address, "--oracle-cache", "0", "--oracle-timeout", "60s")
    keys.write_text("".join(f"{key}\n" * 2 for key in range(300)))
    # Six workers of 64 MiB do not fit in 300 MiB, and an LSTM's needs 256 MiB.
    models = {f"m{seed}": ["--seed", str(seed)] for seed in range(6)} | {"lstm": ["--arch", "lstm"]}
    for name, flags in models.items():
        server.run("train", "oracle", keys, "--steps", "1", "--out", tmp_path / name, *flags)
        server.run("model", "push", name, tmp_path / name)
        server.run("create", name, "--kind", "lcms", "--model", name, "--sample", keys, "--memory", "64KiB")
        expected = [256 << 20] if name == "lstm" else [64 << 20] * min(4, int(name[1:]) + 1)
        wait_until(f"the workers have {expected}", lambda expected=expected: worker_limits(sidecar) == expected)

    with ThreadPoolExecutor(len(models)) as pool:
        list(pool.map(lambda name: server.run("insert", name, keys), [*models] * 3))
    assert all(server.send("GET", f"{name}/query?key=7")["keys"][0]["estimate"] == 6 for name in models)
    assert sum(worker_limits(sidecar)) <= memory_limit // 2


def test_a_server_that_is_to_listen_on_both_families_takes_ipv4_where_the_kernel_has_no_ipv6(start, tmp_path):
    without_ipv6 = ("strace", "-D", "-f", "-o", tmp_path / "calls", "-e", "trace=socket")
    without_ipv6 += ("-e", "inject=socket:error=EAFNOSUPPORT:when=1")
    server = Server(lambda *command: start(*without_ipv6, *command), tmp_path, "--allow-anonymous", host="[::]")
    assert re.search(r"AF_INET6.*INJECTED", (tmp_path / "calls").read_text())
    server.run("create", "s")
