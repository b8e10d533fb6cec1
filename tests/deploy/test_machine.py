"""A disk that is really full, and a limit on memory that only the process's own cgroup has."""

import json
import os
import re
import subprocess
from pathlib import Path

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


def test_the_default_memory_is_half_of_the_limit_of_the_processs_own_cgroup(serve):
    """The real cgroups stay as they are. Ordinary files are mounted over them, in this namespace only."""
    mount, own, (limit, use) = own_cgroup()
    run("mount", "-t", "tmpfs", "tmpfs", mount)
    try:
        own.mkdir(parents=True, exist_ok=True)
        for folder in [own, *own.parents]:
            if folder.is_relative_to(mount):
                (folder / limit).write_text(f"{(600 << 20) if folder == own else (1 << 60)}\n")
                (folder / use).write_text("1000000\n")
                (folder / "memory.stat").write_text("anon 1000000\ntotal_rss 1000000\n")
        server = serve()
        wait_until("the limit is reported", lambda: "oftener_memory_limit_bytes" in get(server.admin_port, "/metrics"))
        assert f"oftener_memory_limit_bytes {300 << 20}\n" in get(server.admin_port, "/metrics")
    finally:
        run("umount", "--lazy", mount)
