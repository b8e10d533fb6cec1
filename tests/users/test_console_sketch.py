"""The console in Chromium: the view of one sketch."""

import base64
import json
import re
import time
from datetime import UTC, datetime

import pytest
from browsing import MARKUP, PHONE, cells, check_layouts, fact, look_up, page_views
from conftest import run, with_binary
from playwright.sync_api import expect


def insert_bytes(server, sketch, weights, **more):
    keys = [base64.b64encode(key).decode() for key in weights]
    server.send("POST", f"{sketch}/insert", keys_base64=keys, weights=list(weights.values()), **more)


def suggested(page, within):
    """What the card's commands print as JSON, once they have agreed with its curl lines."""
    ways = [page.locator(f"{within} details pre.{way}").text_content() for way in ("command", "curl")]
    printed, replied = (run("bash", "-ec", way, env=with_binary(OFTENER_JSON="1")).splitlines() for way in ways)
    printed, replied = [json.loads(line) for line in printed], [json.loads(line) for line in replied]
    lists = [reply.get("keys") or reply.get("points") or reply.get("groups") or [reply] for reply in replied]
    rows = [row for rows in lists for row in rows]
    assert rows and all(row.items() <= line.items() for row, line in zip(rows, printed, strict=True))
    return printed


def tooltips(page, within):
    return page.locator(f"{within} svg").first.locator("title").all_text_contents()


def test_a_look_up_follows_the_count_through_inserts_a_reset_and_an_expiry(serve, page):
    server = serve()
    server.send("PUT", "s")
    page.goto(f"{server.console}#/default/s")
    look_up(page, "a")
    counts = page.locator("#answer td.number")
    for total in (19_801, 39_602):
        server.send("POST", "s/insert", keys=["a"], weights=[19_801])
        expect(counts).to_have_text([f"{total:,}"] * 3)
    assert {"a: 19,801 (19,801 to 19,801)", "a: 39,602 (39,602 to 39,602)"} <= {
        text.split("\n")[1] for text in tooltips(page, "#answer")
    }
    server.send("POST", "s/reset")
    expect(counts).to_have_text(["0"] * 3)

    server.send("PUT", "w", window="20s", panes=20)
    page.goto(f"{server.console}#/default/w?key=a")
    expect(counts).to_have_text(["0"] * 3)
    server.send("POST", "w/insert", keys=["a"], times=[time.time() - 11])
    expect(counts.first).to_have_text("1")
    expect(page.get_by_text("Nothing in the last 20 s.")).to_be_visible()
    expect(counts).to_have_text(["0"] * 3)


SPELLINGS = {
    MARKUP.encode(): MARKUP,
    rb"C:\Users\bob": r"C:\Users\bob",
    rb"\\host\x64\x86": r"\\host\x64\x5cx86",
    b"caf\xe9 \\\xff'": r"caf\xe9 \\xff'",
    "café".encode(): "café",
    b" a  b ": " a  b ",
    "\ufeffa\u200b\u00a0\u202e\t\x1b".encode(): r"\xef\xbb\xbfa\xe2\x80\x8b\xc2\xa0\xe2\x80\xae\x09\x1b",
    b"-$(id) `id` !'\"&=#+%": "-$(id) `id` !'\"&=#+%",
}


def test_any_key_stays_text_can_be_seen_and_can_be_pasted_into_the_look_up(serve, page):
    server = serve()
    server.send("PUT", "s")
    weights = {key: 100 - index for index, key in enumerate(SPELLINGS)}
    insert_bytes(server, "s", weights | {b"a\0": 2, b"": 1})
    page.goto(f"{server.console}#/default/s")
    listed = page.locator(".top tbody a")
    expect(listed).to_have_count(len(SPELLINGS) + 2)
    assert listed.all_inner_texts() == [*SPELLINGS.values(), r"a\x00", "the empty key"]
    assert "gradient" in page.locator(".top .space").first.evaluate("space => getComputedStyle(space).backgroundImage")
    for weight, spelling in zip(weights.values(), SPELLINGS.values(), strict=True):
        look_up(page, spelling)
        expect(page.locator("#answer tbody tr").last.locator(".number").first).to_have_text(str(weight))
        assert suggested(page, "#answer")[-1]["estimate"] == weight
    expect(page.locator("img")).to_have_count(0)
    check_layouts(page, "odd-keys")
    for key, shown in [(r"a\x00", "NUL byte"), ("", "the empty key111"), ("x" * 70_000, "65535")]:
        look_up(page, key)
        expect(page.locator("#answer")).to_contain_text(shown)


def test_long_keys_are_cut_between_characters_and_on_a_phone_can_be_told_apart_and_opened(serve, page):
    server = serve()
    server.send("PUT", "s")
    urls = [f"https://www.example.com/products/garden/furniture/chairs?colour={colour}" for colour in ("red", "blue")]
    long = ["a" + "😀" * 300 + "b", "a" + "e\u0301" * 300 + "b", "a" + "\x01" * 300 + "b"]
    server.send("POST", "s/insert", keys=urls + long, weights=[2**53 + 1, 4, 3, 2, 1])
    page.set_viewport_size(PHONE)
    page.goto(f"{server.console}#/default/s")
    shapes = [re.compile(f"^a({unit})+…({unit})+b$") for unit in ("😀", "e\u0301", r"\\x01")]
    expect(page.locator(".top tbody a")).to_have_text(urls + shapes)
    expect(cells(page, urls[0]).last).to_have_text("9,007,199,254,740,993")
    is_cut_off = "cell => cell.scrollWidth > cell.clientWidth || cell.getBoundingClientRect().right > innerWidth"
    assert not any(cell.evaluate(is_cut_off) for cell in page.locator(".top td.name").all())
    page.locator(".top tbody a").nth(3).click()
    expect(page.locator("#answer .key")).to_have_text(long[1])
    expect(page.locator("#answer .key")).to_be_in_viewport()
    check_layouts(page, "long-keys")


def test_the_error_fits_the_bounds_that_the_table_of_a_busy_window_shows(serve, page):
    server = serve()
    server.send("PUT", "w", window="30d", panes=3)
    # The oldest pane has partly expired.
    times = [time.time() - 30 * 86_400 + later for later in (-1, 60, 30 * 86_400)]
    server.send("POST", "w/insert", keys=["a"] * 3, weights=[4_000, 241, 10_000], times=times)
    page.goto(f"{server.console}#/default/w")
    expect(page.locator(".top td.number")).to_have_text(["14,241", "10,000", "14,241"])
    expect(fact(page, "Error of the keys shown")).to_have_text("≤ 4,241")


def test_keys_are_compared_over_a_period_with_totals_risers_and_fallers(serve, page):
    server, minutes = serve(), range(50, 0, -1)
    server.send("PUT", "w", window="1h", panes=60, rollup=["1h:2d"], memory="4MiB")
    now = int(time.time()) // 60 * 60
    for ago in minutes:
        weights = {b"/up": 20 * (51 - ago), b"/down": 10 * ago, b"/flat": 300}
        insert_bytes(server, "w", weights, times=[now - 60 * ago] * 3)
    server.send("POST", "w/insert", keys=["/yesterday"], times=[now - 80_000])

    def clock(ago):
        return f"{datetime.fromtimestamp(now - 60 * ago, UTC):%H:%M:%S}"

    page.goto(f"{server.console}#/default/w")
    for key in ("/up", "/down"):
        page.get_by_role("link", name=key, exact=True).click()
        expect(cells(page, key, "#answer").first).to_be_visible()
    expect(page.locator("#answer polygon")).to_have_count(2)
    check_layouts(page, "compare")

    page.get_by_label("Period").select_option("Between two times")
    page.get_by_label("From").fill(str(now - 60 * 10))
    page.get_by_label("To", exact=True).fill(str(now - 60 * 7))
    page.get_by_role("button", name="Show").click()
    expect(cells(page, "/down", "#answer").nth(1)).to_have_text("270")
    page.reload()
    expect(page.get_by_label("From")).to_have_value(str(now - 60 * 10))
    expect(fact(page, "Total weight")).to_have_text("3,690")
    steps = zip((10, 9, 8), tooltips(page, "#answer"), tooltips(page, ".history"), strict=True)
    for ago, of_keys, of_all in steps:
        up, down = 20 * (51 - ago), 10 * ago
        assert of_keys.endswith(f"{clock(ago - 1)}\n/up: {up} ({up} to {up})\n/down: {down} ({down} to {down})")
        assert of_all.endswith(f"Total weight: {up + down + 300:,}")
    assert tooltips(page, ".history figure:nth-of-type(2)")[0].endswith("Distinct keys: 3")
    # The axis ends at 1,000, and so does the drawing.
    heights = re.findall(r",(\S+)", page.locator("#answer polyline").first.get_attribute("points"))
    assert [1000 - float(height) for height in heights[::2]] == [820, 840, 860]
    for card in (".facts", ".top", "#answer", ".history"):
        suggested(page, card)

    page.get_by_role("link", name="Remove /up").click()
    expect(page.locator("#answer .key")).to_have_text(["/down"])
    page.get_by_label("Period").select_option("The last 2 d")
    expect(cells(page, "/yesterday").last).to_have_text("1")
    page.get_by_label("Period").select_option("The last 15 min")
    expect(cells(page, "/yesterday")).to_have_count(0)
    for tab, key in {"Rising": "/up", "Falling": "/down"}.items():
        page.get_by_role("link", name=tab).click()
        expect(page.get_by_role("link", name=tab)).to_have_attribute("aria-current", "true")
        expect(page.locator(".top tbody a").first).to_have_text(key)
    page.goto(f"{server.console}#/default/w?from={now - 1200}&to={now}&rank=rising")
    expect(page.locator(".top tbody tr").first.locator("td")).to_have_text(["/up", "8,200", "16,200", "+8,000"])
    assert suggested(page, ".top")[0]["change"] == 8000
    check_layouts(page, "rising")
    page.goto(f"{server.console}#/default/w?from=soon")
    expect(page.locator("#summary")).to_contain_text("expected a time")
    expect(page.get_by_label("From")).to_have_value("soon")


def test_a_group_is_chosen_by_a_click_or_by_its_name(serve, page):
    server = serve()
    server.send("PUT", "g", groups=10, window="1h")
    server.send("POST", "g/insert", keys=["/a", "/d", "/a"], groups=["<b>", "c", "c"], weights=[9, 3, 2])
    page.goto(f"{server.console}#/default/g")
    expect(page.locator(".top tbody a")).to_have_text(["<b>", "/a", "c", "/d", "c", "/a"])
    expect(page.locator(".groups td.number")).to_have_text(["9", "5"])
    assert [row["total_weight"] for row in suggested(page, ".groups")] == [9, 5]
    check_layouts(page, "groups")
    page.locator(".top tbody a").last.click()
    expect(page.locator(".top tbody a")).to_have_text(["/d", "/a"])
    expect(cells(page, "/a", "#answer").nth(1)).to_have_text("2")
    expect(page.get_by_label("Group", exact=True)).to_have_value("c")
    page.get_by_label("Group", exact=True).fill("<b>")
    page.keyboard.press("Enter")
    expect(cells(page, "/a", "#answer").nth(1)).to_have_text("9")
    assert suggested(page, "#answer")[0]["group"] == "<b>"
    page.goto(f"{server.console}#/default/g?group=nobody")
    expect(page.get_by_text("This group is not among the heaviest")).to_be_visible()


def test_a_crowded_sketch_draws_its_bounds_and_advises_a_command_that_works(serve, page):
    server = serve()
    server.send("PUT", "s", memory="16KiB", window="1h", panes=2, top_k=12)
    server.run("insert", "s", input=page_views(100_000))
    page.goto(f"{server.console}#/default/s?key=/page/900")
    expect(page.locator(".notice code")).to_contain_text("update --memory")
    [row] = server.send("GET", "s/query?key=/page/900")["keys"]
    upper, lower = (f"{row[bound]:,}" for bound in ("upper", "lower"))
    expect(page.locator("#answer td.number")).to_have_text([upper, lower, upper])
    band, line = (page.locator(f"#answer {shape}").get_attribute("points").split() for shape in ("polygon", "polyline"))
    assert lower != upper and band[: len(line)] == line and band[len(line) :] != line[::-1]

    top = server.send("GET", "s/top")["keys"]
    drawn = page.locator(".top .bar .range").evaluate_all("all => all.map(({ style }) => parseFloat(style.left))")
    assert drawn == [pytest.approx(100 * row["lower"] / top[0]["upper"], abs=0.01) for row in top]
    check_layouts(page, "crowded")
    run("bash", "-ec", page.locator(".notice pre").inner_text(), env=with_binary())
    expect(fact(page, "Memory")).not_to_have_text("16 KiB")


def test_each_kind_shows_what_is_special_about_it(serve, page, tmp_path):
    server, keys = serve(), tmp_path / "keys"
    keys.write_text(page_views(50_000))
    server.run("train", "oracle", keys, "--steps", "50", "--out", tmp_path / "m.onnx")
    server.run("model", "push", "m", tmp_path / "m.onnx")
    server.run("create", "learned", "--kind", "optlcms", "--model", "m", "--sample", keys, "--memory", "16KiB")
    server.run("insert", "learned", keys)
    page.goto(f"{server.console}#/default/learned")
    places = re.findall(r"words  |unique buckets", server.run("describe", "learned"))
    expect(page.locator(".partitions tbody tr")).to_have_count(len(places))
    check_layouts(page, "learned")

    server.send("PUT", "learning", kind="lcms", window="1h", memory="64KiB")
    for ago in range(1500, 0, -300):
        server.send("POST", "learning/insert", keys=page_views(5000).split(), times=[time.time() - ago] * 5000)
    page.goto(f"{server.console}#/default/learning")
    learned = server.send("GET", "learning")["learning"]["keys"]
    expect(fact(page, "Keys with buckets")).to_have_text(f"{learned:,}")
    assert learned > 0

    server.send("PUT", "heavy", kind="bubble")
    server.send("POST", "heavy/insert", keys=["a"])
    page.goto(f"{server.console}#/default/heavy")
    expect(fact(page, "Error of the keys shown")).to_have_text("no bounds")
    server.send("PUT", "unlisted", top_k=0)
    page.goto(f"{server.console}#/default/unlisted")
    expect(page.get_by_text("This sketch lists no keys")).to_be_visible()
