"""The console in Chromium: a tenant's list, signing in, and outages."""

import re
import signal
import subprocess

import pytest
from browsing import MARKUP, cells, check_layouts, fact, look_up, page_views
from conftest import ADMIN_TOKEN, BINARY, Server, run, with_binary
from playwright.sync_api import expect


def create_many(server, count):
    for number in range(count):
        server.send("PUT", f"s{number:03}", memory="2KiB")


def sign_in(page, token):
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Sign in").click()


@pytest.mark.parametrize(("way", "is_on_admin_port"), [("command", False), ("curl", True)])
def test_an_empty_server_and_an_empty_sketch_give_commands_that_work(serve, page, way, is_on_admin_port):
    server = serve(host="0.0.0.0", is_secured=True)
    server.run("tenant", "create", "team")
    token = server.run("token", "create", "team").strip()
    console = f"http://127.0.0.1:{server.admin_port}/" if is_on_admin_port else server.console
    page.goto(console)
    sign_in(page, token)

    def run_suggestion(within):
        run("bash", "-ec", page.locator(f"{within} > pre.{way}").inner_text(), env=with_binary(OFTENER_TOKEN=token))

    expect(page.get_by_text("There are no sketches here")).to_be_visible()
    check_layouts(page, "empty")
    run_suggestion(".begin")
    expect(cells(page, "clicks").nth(4)).to_have_text("3")
    for name, flags in {"plain": [], "grouped": ["--groups", "2"]}.items():
        server.run("create", name, "--tenant", "team", *flags)
        page.goto(f"{console}#/team/{name}")
        expect(page.get_by_text("Nothing is counted here.")).to_be_visible()
        run_suggestion(".top")
        expect(cells(page, "/home").last).to_have_text("2")


def test_sketches_are_listed_with_their_figures_and_time_to_live(serve, page):
    server = serve()
    server.send("PUT", "pages", memory="16KiB")
    server.send("PUT", "lately", kind="cms", window="5m", ttl="3h")
    server.run("create", "last", "--kind", "wcss", "--window", "5000", "--epsilon", "0.01")
    page.goto(server.console)
    expect(cells(page, "pages")).to_have_text(["pages", "compact", "all time", "16 KiB", "0", "0", "0", "never"])
    server.run("insert", "pages", input=page_views(100_000))
    some = re.compile(r"^[1-9][\d,]+$")
    expect(cells(page, "pages")).to_have_text(
        ["pages ⚠", "compact", "all time", "16 KiB", "100,000", some, some, "never"]
    )
    expect(cells(page, "lately")).to_have_text(["lately", "cms", "5 min", "1 MiB", "0", "–", "0", "in 3 h"])
    expect(cells(page, "last").nth(2)).to_have_text("5,000 arrivals")
    check_layouts(page, "list")
    page.get_by_role("link", name="lately").click()
    expect(fact(page, "Expires")).to_have_text("in 3 h")


def test_a_long_list_has_pages_a_total_and_a_filter_and_keeps_its_place(serve, page):
    server = serve()
    create_many(server, 250)
    page.goto(server.console)
    expect(page.get_by_text("1 to 100 of 250 sketches").first).to_be_visible()
    page.get_by_role("link", name="Next page").last.click()
    expect(page.get_by_text("101 to 200 of 250 sketches").first).to_be_in_viewport()

    sketch = page.get_by_role("link", name="s186")
    sketch.scroll_into_view_if_needed()
    place = page.evaluate("new Promise((done) => requestAnimationFrame(() => done(scrollY)))")
    assert place > 1000
    page.reload()
    expect(sketch).to_be_in_viewport()
    assert page.evaluate("scrollY") == place
    sketch.click()
    expect(page.get_by_role("heading", name="Top keys")).to_be_visible()
    page.go_back()
    expect(sketch).to_be_in_viewport()
    assert page.evaluate("scrollY") == place

    page.get_by_role("link", name="Next page").first.click()
    expect(page.locator("tbody a").first).to_have_text("s200")
    page.get_by_role("link", name="Previous page").first.click()
    expect(page.locator("tbody a").first).to_have_text("s100")
    page.get_by_label("Filter by name").press_sequentially("49")
    expect(page.locator("tbody a")).to_have_text(["s049", "s149", "s249"])
    page.reload()
    expect(page.get_by_text("3 sketches")).to_be_visible()
    expect(page.get_by_label("Filter by name")).to_have_value("49")
    listed = run("bash", "-ec", page.locator("pre.command").text_content(), env=with_binary())
    assert re.findall(r"s\d+", listed) == ["s049", "s149", "s249"]


def test_the_focus_stays_on_a_row_that_moves(serve, page):
    server = serve()
    server.send("PUT", "m")
    page.goto(server.console)
    link = page.get_by_role("link", name="m", exact=True)
    link.focus()
    server.send("PUT", "a")
    expect(page.locator("tbody a")).to_have_text(["a", "m"])
    expect(link).to_be_focused()

    server.send("POST", "m/insert", keys=["x", "y"], weights=[2, 1])
    page.keyboard.press("Enter")
    link = page.get_by_role("link", name="y", exact=True)
    link.focus()
    server.send("POST", "m/insert", keys=["y"], weights=[5])
    expect(page.locator(".top tbody a")).to_have_text(["y", "x"])
    expect(link).to_be_focused()


def test_an_outage_is_seen_within_seconds_wherever_the_page_is_scrolled(serve, page):
    server = serve()
    create_many(server, 60)
    page.goto(server.console)
    page.get_by_role("link", name="s059").scroll_into_view_if_needed()
    alert = page.get_by_role("alert")
    pause, resume = (lambda sent=sent: server.process.send_signal(sent) for sent in (signal.SIGSTOP, signal.SIGCONT))
    for begin, end in [(pause, resume), (server.stop, server.start)]:
        begin()
        # A request is given up only after 10 seconds.
        expect(alert).to_be_in_viewport(timeout=8_000)
        expect(alert).to_have_text("The server does not answer. Trying again.")
        expect(page.get_by_role("link", name="s059")).to_be_in_viewport()
        end()
        expect(alert).to_be_hidden()


def test_a_missing_sketch_is_explained_and_shown_once_it_exists(serve, page):
    server = serve()
    page.goto(f"{server.console}#/default/a")
    expect(page.get_by_role("alert")).to_contain_text("does not exist")
    check_layouts(page, "missing")
    server.send("PUT", "a")
    expect(page.get_by_role("heading", name="Top keys")).to_be_visible()
    page.goto(f"{server.console}#/default/{MARKUP}")
    expect(page.get_by_role("alert")).to_contain_text("may hold only ASCII letters")


def test_it_obeys_tokens_and_leaves_nothing_of_one_tenant_to_the_next(serve, page):
    server = serve(is_secured=True)
    for tenant in ("ours", "theirs"):
        server.run("tenant", "create", tenant)
        server.run("create", "s", "--tenant", tenant)
    token = server.run("token", "create", "ours", "--role", "read").strip()
    page.goto(server.console)
    sign_in(page, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("token")
    check_layouts(page, "sign-in")

    sign_in(page, ADMIN_TOKEN)
    expect(page.locator("#tenant option")).to_have_text(["default", "ours", "theirs"])
    server.run("tenant", "create", "later")
    expect(page.locator("#tenant option")).to_have_text(["default", "later", "ours", "theirs"])
    page.get_by_label("Tenant").select_option("theirs")
    expect(page.get_by_role("heading", name="Sketches of theirs")).to_be_visible()
    page.locator("tbody a").click()
    look_up(page, "a-secret")
    expect(page.locator("#answer")).to_contain_text("a-secret")
    page.get_by_role("button", name="Sign out").click()

    sign_in(page, token)
    page.locator("tbody a").click()
    expect(page.get_by_label("Key", exact=True)).to_be_visible()
    expect(page.get_by_label("Key", exact=True)).to_have_value("")
    expect(page.get_by_label("Tenant")).to_be_hidden()
    everything = page.url + page.content() + page.evaluate("JSON.stringify(sessionStorage)")
    assert "a-secret" not in everything and "theirs" not in everything

    page.goto(f"{server.console}#/theirs/s")
    way = page.get_by_role("link", name="Go to the sketches of ours")
    expect(way).to_be_visible()
    assert "--tenant" not in page.locator("body").inner_text()
    check_layouts(page, "foreign")
    way.click()
    expect(page.locator("tbody a")).to_have_count(1)
    server.run("token", "revoke", "ours", token.split("_")[1])
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
    expect(page.locator("tbody a")).to_have_count(0)


def test_it_shows_the_sketches_of_every_shard_and_those_that_are_out_of_reach(serve, start, page, tmp_path):
    port = next(Server.ports)
    start("nats-server", "--addr", "127.0.0.1", "--port", str(port), "--jetstream", "--store_dir", tmp_path / "nats")
    near, far = (serve("--nats", f"127.0.0.1:{port}", "--nats-replicas", "1", "--shard", shard) for shard in "01")
    for name, shard in {"far": 1, "near": 0}.items():
        near.send("PUT", name, shard=shard, window="1h")
    page.goto(near.console)
    expect(cells(page, "far").nth(6)).to_have_text("0")
    near.send("POST", "far/insert", keys=["a"] * 700)
    expect(cells(page, "far").nth(6)).to_have_text(re.compile("^[1-9]"))
    expect(page.locator("tbody td:last-child")).to_have_text(["1", "0"])
    page.goto(f"{near.console}#/default/far?key=a")
    expect(cells(page, "a", "#answer").nth(1)).to_have_text("700")
    expect(page.locator("svg")).to_have_count(3)
    far.stop()
    page.goto(near.console)
    expect(page.get_by_text("No server answers for the shard of far.")).to_be_visible()


def test_a_live_demo_prints_its_console_and_keeps_counting_until_it_is_interrupted(start, page, tmp_path):
    (tmp_path / "keys").write_text("a\n")
    (scratch := tmp_path / "scratch").mkdir()
    options = {"stdout": subprocess.PIPE, "text": True, "env": with_binary(TMPDIR=str(scratch))}
    demo = start(BINARY, "demo", tmp_path / "keys", "--live", **options)
    console = next(line.split()[-1] for line in demo.stdout if line.startswith("The console is at"))
    page.goto(console)
    expect(page.locator("tbody a")).to_have_text(["demo", "pages", "pages-by-customer", "visitors"])
    expect(cells(page, "pages").nth(6)).to_have_text(re.compile("^[1-9]"))
    page.goto(f"{console}#/default/pages?rank=rising")
    page.locator(".top tbody a", has_text="/news/").first.click()
    expect(page.locator("#answer polyline")).to_have_count(1)
    check_layouts(page, "demo")
    demo.send_signal(signal.SIGINT)
    assert demo.wait(30) == 0 and not any(scratch.iterdir())
