"""The console and the report of `eval`, in Chromium. With SCREENSHOTS=DIR each test leaves pictures there."""

import http.client
import os
import random
import re
import shutil

import pytest
from conftest import ADMIN_TOKEN, BINARY, run
from playwright.sync_api import expect, sync_playwright

MARKUP = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "Chromium must be on the PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """A test also fails if the page runs injected code, breaks its own policy, throws, or asks elsewhere."""
    page, faults = browser.new_page(viewport={"width": 1120, "height": 760}), []
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on(
        "request",
        lambda request: re.match(r"http://127\.0\.0\.1:|file:|data:", request.url) or faults.append(request.url),
    )
    yield page
    page.close()
    assert not faults


def shoot(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True, animations="disabled")


def pages(count, seed=1):
    rng = random.Random(seed)
    return "".join(f"/page/{int(30_000 ** rng.random())}\n" for _ in range(count))


def cells(page, text):
    return page.locator("tbody tr").filter(has=page.get_by_text(text, exact=True)).locator("td")


def test_a_sketch_with_groups_shows_the_top_keys_of_its_heaviest(serve, page):
    server = serve()
    server.run("create", "usage", "--groups", "10")
    server.run("insert", "usage", "--column", "2", "--group-column", "1", "--no-header", input="<b>,/a\n<b>,/a\nc,/d\n")
    page.goto(f"{server.console}#/default/usage")
    expect(page.locator("tbody td:nth-child(-n+2)")).to_have_text(["<b>", "/a", "c", "/d"])
    expect(page.get_by_label("Key", exact=True)).to_be_hidden()


def test_sketches_are_listed_with_memory_rate_and_error(serve, page):
    server = serve()
    page.goto(server.console)
    expect(page.get_by_text("There are no sketches here")).to_contain_text("oftener create")
    shoot(page, "empty")

    for line in (
        "pages --memory 16KiB",
        "lately --kind cms --window 5m",
        "last --kind wcss --window 5000 --epsilon 0.01",
        "heavy --kind bubble",
    ):
        server.run("create", *line.split())
    expect(cells(page, "pages")).to_have_text(["pages", "compact", "all time", "16 KiB", "0", "0", "0"])
    server.run("insert", "pages", input=pages(100_000))
    key = server.run("query", "pages", "/page/150").split("\t")
    expect(cells(page, "pages")).to_have_text(
        [
            "pages ⚠",
            "compact",
            "all time",
            "16 KiB",
            "100,000",
            re.compile(r"^[1-9][\d,]+$"),
            f"≤ {int(key[3]) - int(key[2])}",
        ]
    )
    expect(cells(page, "lately").nth(2)).to_have_text("5 min")
    expect(cells(page, "last").nth(2)).to_have_text("5,000 arrivals")
    expect(cells(page, "heavy").last).to_have_text("no bounds")
    shoot(page, "list")
    expect(cells(page, "pages").nth(5)).to_have_text("0")


def test_a_long_list_goes_by_pages(serve, page):
    server = serve()
    for number in range(101):
        server.run("create", f"s{number:03}", "--memory", "2KiB")
    page.goto(server.console)
    expect(page.locator("tbody tr")).to_have_count(100)
    page.get_by_role("link", name="Next page").click()
    expect(page.locator("tbody a")).to_have_text(["s100"])


def test_top_keys_are_live_exact_and_only_ever_text(serve, page):
    server = serve()
    server.run("create", "a")
    page.goto(server.console)
    page.get_by_role("link", name="a", exact=True).click()
    expect(page.get_by_text("Nothing has been counted yet.")).to_be_visible()

    server.run(
        "insert",
        "a",
        "--column",
        "k",
        "--weight-column",
        "w",
        input=f"k,w\n{MARKUP},{2**53 + 1}\n,5\n\x1b\u202e,4\n{'long' * 900},3\n",
    )
    expect(cells(page, MARKUP)).to_have_text([MARKUP, "", *["9,007,199,254,740,993"] * 3])
    expect(page.locator("tbody td:first-child")).to_have_text(
        [MARKUP, "the empty key", r"\x1b\xe2\x80\xae", "long" * 125 + "…"]
    )
    for key, answer in [
        (MARKUP, f"{MARKUP}: 9,007,199,254,740,993 (at least"),
        ("", "the empty key: 5 (at least 5, at most 5)"),
        ("x" * 70_000, "65,535 bytes at most"),
    ]:
        page.get_by_label("Key", exact=True).fill(key)
        page.get_by_role("button", name="Look up").click()
        expect(page.locator("#answer")).to_contain_text(answer)
    expect(page.locator("img")).to_have_count(0)
    shoot(page, "odd-keys")


def test_the_chart_draws_the_bounds_and_a_learned_sketch_its_partitions(serve, page, tmp_path):
    server, keys = serve(), tmp_path / "keys"
    keys.write_text(pages(200_000))
    server.run("create", "pages", "--kind", "cms", "--memory", "8KiB", "--top-k", "12")
    server.run("train", "oracle", keys, "--steps", "100", "--out", tmp_path / "m.onnx")
    server.run("model", "push", "m", tmp_path / "m.onnx")
    server.run(
        "create", "learned", "--kind", "optlcms", "--model", "m", "--sample", keys, "--memory", "16KiB", "--top-k", "5"
    )
    server.run("create", "unlisted", "--top-k", "0")
    page.goto(f"{server.console}#/default/pages")
    expect(page.get_by_text("Nothing has been counted yet.")).to_be_visible()
    for name in ("learned", "pages"):
        server.run("insert", name, keys)

    expect(page.locator("dd").nth(3)).to_have_text("200,000")
    top = [line.split("\t") for line in server.run("top", "pages").splitlines()]
    expect(page.locator("tbody td:first-child")).to_have_text([row[0] for row in top])
    drawn = page.locator(".top .bar .range").evaluate_all(
        "all => all.map(({ style }) => [style.left, style.width].map(parseFloat))"
    )
    most = int(top[0][3]) / 100
    assert drawn == [
        pytest.approx([int(lower) / most, (int(upper) - int(lower)) / most], abs=0.01) for _, _, lower, upper in top
    ]
    assert drawn[0][1] > 0
    page.get_by_label("Key", exact=True).fill("/page/40")
    page.keyboard.press("Enter")
    expect(page.locator("#answer")).to_contain_text("/page/40: ")
    shoot(page, "sketch")

    page.goto(f"{server.console}#/default/learned")
    expect(page.locator(".partitions tbody tr")).to_have_count(
        len(re.findall(r"words  |unique buckets", server.run("describe", "learned")))
    )
    expect(page.locator("dd").nth(6)).to_have_text(re.compile(r"^≤ [1-9]"))
    shoot(page, "learned")
    page.emulate_media(color_scheme="dark")
    page.set_viewport_size({"width": 420, "height": 760})
    assert page.evaluate("document.documentElement.scrollWidth") == 420
    shoot(page, "narrow")
    page.goto(f"{server.console}#/default/unlisted")
    expect(page.get_by_text("This sketch lists no keys")).to_be_visible()


def test_failures_are_explained_and_the_page_recovers(serve, page):
    server = serve()
    page.goto(f"{server.console}#/default/a")
    expect(page.get_by_role("alert")).to_contain_text("does not exist")
    server.run("create", "a")
    expect(page.get_by_role("heading", name="Top keys")).to_be_visible()
    server.stop()
    expect(page.get_by_role("alert")).to_have_text("The server does not answer. Trying again.")
    shoot(page, "away")
    server.start()
    expect(page.get_by_role("alert")).to_be_hidden()
    page.goto(f"{server.console}#/{MARKUP}")
    expect(page.get_by_role("alert")).to_contain_text("may hold only ASCII letters")


def test_it_obeys_tokens(serve, page):
    server = serve(is_secured=True)
    for tenant in ("ours", "theirs"):
        server.run("tenant", "create", tenant)
        server.run("create", f"{tenant}-sketch", "--tenant", tenant)
    token = server.run("token", "create", "ours", "--role", "read").strip()

    def sign_in(token):
        page.get_by_label("Token").fill(token)
        page.get_by_role("button", name="Sign in").click()

    page.goto(server.console)
    sign_in("wrong")
    expect(page.get_by_role("alert")).to_contain_text("token")
    shoot(page, "sign-in")
    sign_in(ADMIN_TOKEN)
    page.get_by_label("Tenant").select_option("theirs")
    expect(page.locator("tbody a")).to_have_text(["theirs-sketch"])
    page.get_by_role("button", name="Sign out").click()

    sign_in(token)
    expect(page.locator("tbody a")).to_have_text(["ours-sketch"])
    expect(page.get_by_label("Tenant")).to_be_hidden()
    page.goto(f"{server.console}#/theirs/theirs-sketch")
    expect(page.get_by_role("alert")).to_contain_text("tenant")
    page.goto(f"{server.console}#/ours")
    expect(page.locator("tbody a")).to_have_count(1)
    server.run("token", "revoke", "ours", token.split("_")[1])
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
    expect(page.locator("tbody a")).to_have_count(0)


def status(server, host="127.0.0.1", source="127.0.0.1", token=None):
    connection = http.client.HTTPConnection(source, server.admin_port, source_address=(source, 0))
    connection.request(
        "GET", "/api/tenants", headers={"Host": host} | ({"Authorization": f"Bearer {token}"} if token else {})
    )
    return connection.getresponse().status


def test_it_is_no_way_around_what_grpc_demands(serve, tmp_path):
    # This namespace's own loopback device, under an address that does not look like it.
    afar = "192.0.2.1"
    run("ip", "address", "replace", f"{afar}/32", "dev", "lo")
    certificate, key = tmp_path / "certificate", tmp_path / "key"
    run(
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-subj",
        "/CN=x",
        "-out",
        certificate,
        "-keyout",
        key,
    )
    tls = ("--tls-cert", certificate, "--tls-key", key)

    server = serve(admin_host="0.0.0.0")
    assert [
        status(server),
        status(server, host="localhost:1"),
        status(server, host="rebound.example"),
        status(server, source=afar),
    ] == [200, 200, 403, 403]
    server = serve(host="0.0.0.0", admin_host="0.0.0.0", is_secured=True)
    assert [status(server, source=afar), status(server, source=afar, token=ADMIN_TOKEN)] == [401, 200]
    server = serve(*tls, host="0.0.0.0", admin_host="0.0.0.0", is_secured=True)
    assert [status(server), status(server, token=ADMIN_TOKEN), status(server, source=afar, token=ADMIN_TOKEN)] == [
        401,
        200,
        403,
    ]
    assert status(serve(*tls, "--tls-client-ca", certificate)) == 403
    assert status(serve("--console", "false")) == 404


def test_the_report_is_one_page_with_plots(page, tmp_path):
    keys, report = tmp_path / MARKUP, tmp_path / "report.html"
    keys.write_text(pages(50_000))
    run(BINARY, "eval", keys, "--memory", "32KiB", "--report", report)
    page.goto(report.as_uri())
    expect(page.locator("h1")).to_contain_text(MARKUP)
    expect(page.locator("img")).to_have_count(0)
    expect(page.locator("svg")).to_have_count(3)
    for text in ("compact", "count-sketch", "2 KiB", "128 KiB"):
        expect(page.locator("svg").first).to_contain_text(text)
    expect(page.locator("pre").first).to_contain_text("--kind compact --memory 32KiB")
    shoot(page, "report")
