"""The report of `eval`, in Chromium."""

from browsing import MARKUP, PHONE, check_layouts, page_views
from conftest import BINARY, run
from playwright.sync_api import expect

KINDS = {"compact", "cms", "count-sketch", "bubble", "meta", "lcms", "optlcms", "wcss", "lwcss"}


def section(page, heading):
    """Its terms, each with its text."""
    terms = page.locator(f":is(h2, h3):text-is('{heading}') + dl")
    return dict(zip(*(terms.locator(tag).all_inner_texts() for tag in ("dt", "dd")), strict=True))


def test_it_says_what_was_asked_explains_itself_and_fits_a_phone(page, tmp_path):
    keys, report = tmp_path / MARKUP, tmp_path / "report.html"
    keys.write_text(page_views(50_000))
    run(BINARY, "eval", keys, "--memory", "32KiB", "--trim", "--report", report)
    page.goto(report.as_uri())
    expect(page.locator("h1")).to_contain_text(MARKUP)
    expect(page.locator("img")).to_have_count(0)
    expect(page.locator("pre").first).to_contain_text("--kind compact --memory 32KiB")
    asked = section(page, "What was asked")
    assert "32.0 KiB" in asked["Question"] and "--trim" in asked["Keys were read"]
    assert list(section(page, "What the columns mean")) == page.locator("th").all_inner_texts()
    left_out = section(page, "The kinds that were left out")
    assert set(left_out) == KINDS - set(page.locator("td:first-child").all_inner_texts())
    assert "--train" in left_out["lcms"] and "arrivals" in left_out["wcss"]
    expect(page.locator("svg:visible")).to_have_count(3)
    for text in ("compact", "count-sketch", "2 KiB", "128 KiB"):
        expect(page.locator("svg:visible").first).to_contain_text(text)

    check_layouts(page, "report")
    page.set_viewport_size(PHONE)
    expect(page.locator("svg:visible")).to_have_count(3)
    labels = page.locator("svg:visible text").filter(has_text="KiB")
    assert min(label.bounding_box()["height"] for label in labels.all()) >= 10


def test_it_says_why_a_kind_was_tried_or_not_for_negative_weights_and_an_error(page, tmp_path):
    keys, report = tmp_path / "keys.csv", tmp_path / "report.html"
    keys.write_text(f"key,weight\n/heavier-than-meta-takes,{2**56}\n/gone,-5\n")
    run(BINARY, "eval", keys, "--column", "key", "--weight-column", "weight", "--error", "0", "--report", report)
    page.goto(report.as_uri())
    assert "error of 0" in section(page, "What was asked")["Question"]
    left_out = section(page, "The kinds that were left out")
    assert "negative weights" in left_out["compact"] and left_out["meta"].startswith("It was tried, but")
