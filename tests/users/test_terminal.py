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
