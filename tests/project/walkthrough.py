"""Runs a page of the manual as its reader would.

Each `sh` or `python` block is run in turn. A `text` block straight after one is what it must print on a terminal, apart from
notes on standard error, with `…` for anything. A word after the language says how a block is run:

- `manual`: not here, as it installs something or is run by another test.
- `background`: it keeps running.
- `retry`: its output is right only after a while.
"""

import os
import pty
import re
import subprocess
import sys
import time

from conftest import get, wait_until

BLOCK = re.compile(r"^```(sh|python) ?(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def on_terminal(command, **options):
    reader, terminal = pty.openpty()
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=terminal, **options) as process:
        os.close(terminal)
        printed = b""
        try:
            while chunk := os.read(reader, 65536):
                printed += chunk
        except OSError:
            # This is how a terminal says that its last writer has gone.
            os.close(reader)
    return process.returncode, re.sub(r"\x1b\[[\d;]*m|\r", "", printed.decode())


def is_as_shown(printed, shown):
    return re.fullmatch(".*".join(map(re.escape, " ".join(shown.split()).split("…"))), " ".join(printed.split()))


def follow(text, start, python=sys.executable, **options):
    """Starts a server unless the page does. Returns how many outputs were compared."""

    def in_background(script):
        start("bash", "-c", f"exec {script}", **options)
        wait_until("the server is ready", lambda: get(7412, "/readyz"))

    if "```sh background\noftener serve" not in text:
        in_background("oftener serve --erase-within 2s")
    compared = 0
    for language, mode, script, shown in BLOCK.findall(text):
        if mode == "background":
            in_background(script)
        if mode in ("background", "manual"):
            continue
        command = ["bash", "-ec", script] if language == "sh" else [python, "-B", "-c", script]
        deadline = time.monotonic() + (60 if mode == "retry" else 0)
        while True:
            status, printed = on_terminal(command, **options)
            if status == 0 and (not shown or is_as_shown(printed, shown)):
                break
            assert time.monotonic() < deadline, f"{script}ended with {status}, and printed\n{printed}"
            time.sleep(0.1)
        compared += bool(shown)
    return compared
