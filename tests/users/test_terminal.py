"""What the command line does only on a terminal."""

import os
import pty
import subprocess

import pytest
from conftest import BINARY


def on_terminal(server, *arguments, typed=b""):
    ours, theirs = pty.openpty()
    os.write(ours, typed)
    done = subprocess.run(
        [BINARY, "--addr", server.address, *arguments],
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        timeout=60,
        check=False,
    )
    os.write(theirs, b"\0")
    shown = b""
    while not shown.endswith(b"\0"):
        shown += os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)
    return done.returncode, shown[:-1].decode()


@pytest.mark.parametrize("command", ["delete", "reset"])
def test_delete_and_reset_ask_first(serve, command):
    server = serve()
    for flags, typed, goes_ahead in [
        ((), b"\n", False),
        ((), b"no\n", False),
        ((), b"\x04", False),
        ((), b"Y\n", True),
        (("--yes",), b"", True),
    ]:
        server.run("create", "a")
        server.run("insert", "a", input="x\n" * 1200)
        status, shown = on_terminal(server, command, "a", *flags, typed=typed)
        assert ("a, with a total weight of 1,200?" in shown) == (not flags)
        assert (status == 0) == goes_ahead == ('"total_weight":1200' not in server.run("list", "--json"))
        if server.run("list"):
            server.run("delete", "a")


def test_a_table_of_keys_sends_no_control_codes(serve):
    server = serve()
    server.run("create", "a")
    server.run("insert", "a", "--raw", input="\x1b]0;title\x07\n\x9b2J\u202e\n")
    status, shown = on_terminal(server, "top", "a")
    assert status == 0 and "ESTIMATE" in shown and r"\x1b]0;title\x07" in shown
    assert all(line.isprintable() for line in shown.split("\r\n"))


def test_a_series_is_drawn_as_a_chart(serve):
    server = serve()
    server.run("create", "a", "--window", "10m", "--panes", "10")
    rows = "".join(f"x,{weight},2026-01-31T12:0{minute}:00Z\n" for minute, weight in enumerate([1000, 0, 250]))
    server.run("insert", "a", "--no-header", "--column", "1", "--weight-column", "2", "--time-column", "3", input=rows)
    for keys in [(), ("x",)]:
        status, shown = on_terminal(server, "series", "a", *keys, "--span", "3m", "--to", "2026-01-31T12:03:00Z")
        assert status == 0 and [line.count("█") for line in shown.splitlines() if "T12:0" in line] == [40, 0, 10]
