"""The README's commands work as they stand, and the manual's links lead somewhere."""

import os
import re
import shutil
import signal

import pytest
from conftest import BINARY, ROOT, get, run, wait_until

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN = "cargo run --release --"


def test_the_readmes_commands(tmp_path, start):
    """With the binary that the tests use, since a release build would take a third of CI's time."""
    first, second, third = re.findall(r"```sh\n(.*?)```", PAGES[0].read_text(), re.DOTALL)
    demo, serve, test = (line.split("#")[0].strip() for line in first.splitlines())
    assert f"\n{test}\n" in (ROOT / ".ci/run").read_text()
    shutil.copy(PAGES[0], tmp_path)
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": f"{BINARY.parent}:{os.environ['PATH']}"}}

    assert "EXACT" in run(*demo.replace(RUN, "oftener").split(), **options)
    server = start(*serve.replace(RUN, "oftener").split(), **options)
    wait_until("the server is ready", lambda: get(7412, "/readyz"))
    printed = run("sh", "-ec", second, **options)
    assert '{"key":"sketch","estimate":' in printed and "oftener create README" in printed
    assert '{"keys":[{"key":"/home","estimate":2,' in run("sh", "-ec", third, **options)
    assert "<title>oftener" in get(7412, "/")
    server.send_signal(signal.SIGTERM)
    assert server.wait(30) == 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()
