"""The README, the first page and the recipes work as they stand, and the manual's links lead somewhere."""

import re
import tomllib

import pytest
import yaml
from confluent_kafka import Producer
from conftest import CHART, ROOT, VERSION, get, wait_until, with_binary
from walkthrough import follow, is_as_shown

README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, ROOT / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]
RECIPES = sorted((DOCS / "recipes").glob("*.md"))


def test_the_readme(tmp_path, start):
    """With the binary that the tests use, since a release build would take a third of CI's time."""
    text = README.read_text()
    serve, test = (line.split("#")[0].strip() for line in re.search(r"```sh manual\n(.*\n.*)", text)[1].splitlines())
    assert f"\n{test}\n" in (ROOT / ".ci/run").read_text()
    serving = f"```sh background\n{serve.replace('cargo run --release --', 'oftener')}\n```\n"
    assert follow(serving + text, start, cwd=tmp_path, env=with_binary()) == 3
    assert all("<title>oftener" in get(port, "/") for port in (7411, 7412))


@pytest.mark.parametrize("page", [DOCS / "getting-started.md", *RECIPES], ids=lambda page: page.stem)
def test_a_page_prints_what_it_shows(page, tmp_path, start):
    text = page.read_text()
    if page.stem == "from-redis":
        module = ("--loadmodule", ROOT / "target/tools/redisbloom.so")
        start("redis-server", "--bind", "127.0.0.1", "--save", "", "--pidfile", "pid", *module, cwd=tmp_path)
        wait_until("Redis listens", (tmp_path / "pid").exists)
    if page.stem == "kafka":
        # The broker lives as long as the producer does.
        producer = Producer({"test.mock.num.brokers": 1})
        (broker,) = producer.list_topics(timeout=30).brokers.values()
        for key in ("/home", "/pay", "/home"):
            producer.produce("clicks", key.encode(), partition=0)
        assert producer.flush(30) == 0
        text = text.replace("localhost:9092", f"{broker.host}:{broker.port}")
        (tmp_path / "examples").symlink_to(ROOT / "examples")
    assert follow(text, start, cwd=tmp_path, env=with_binary()) == text.count("```text") > 0


def test_output_that_differs_is_noticed():
    assert is_as_shown("KEY  COUNT\n/a   2\n", "KEY COUNT /a …")
    assert not is_as_shown("/a 3", "/a 2") and not is_as_shown("/a 2\n/b 1", "/a 2")


def test_everything_has_the_same_version():
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    package = tomllib.loads((ROOT / "clients/python/pyproject.toml").read_text())["project"]
    latest = re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1]
    assert {chart["version"], chart["appVersion"], package["version"], latest} == {VERSION}
    assert (ROOT / "tests/golden" / VERSION).is_dir()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    if page.is_relative_to(DOCS) and page.name != "README.md":
        assert f"({page.relative_to(DOCS)})" in (DOCS / "README.md").read_text()
