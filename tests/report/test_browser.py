"""The page in Chromium: clicks, the keyboard, a narrow screen and print."""

import os
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.report.helpers import write_report
from tmmsb_spark.inference.parameters import Parameters

pytestmark = pytest.mark.slow

BROWSERS = "chromium", "chromium-browser", "google-chrome"
QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
K = 30
GROUP = np.repeat(np.arange(K), [60] + [8] * (K - 1))
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"the browser tests need one of {', '.join(BROWSERS)} on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def reports(store, directory_of, tmp_path_factory):
    """Divisions of five groups. José, the first person, is 60% in group 0 and 40% in group 7."""
    family = np.arange(K) // 5
    B = np.where(np.eye(K), 0.2, np.where(family[:, None] == family, 0.02, 0.0005))
    membership = np.eye(K)[GROUP]
    membership[0, [0, 7]] = 0.6, 0.4
    popularity = np.ones(len(GROUP))
    popularity[0] = 4
    model = store(Parameters("degree-corrected", B, membership, popularity), 8000)
    names = ["José Núñez", MARKUP, *(f"Person {row}" for row in range(2, len(GROUP)))]
    directory = directory_of(model, name=names, department=[f"Unit {g}" for g in GROUP])
    folder = tmp_path_factory.mktemp("pages")
    for name in "named", "anonymous":
        output = str(folder / f"{name}.html")
        write_report(model, output, directory=directory, anonymous=name == "anonymous")
    return folder


@pytest.fixture
def page(browser, reports):
    """Any script error, dialog or request for another file fails the test."""
    page, faults = browser.new_page(viewport={"width": 1200, "height": 800}), []
    page.set_default_timeout(10_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))
    page.on("request", lambda r: r.url.startswith(reports.as_uri()) or faults.append(r.url))
    page.goto((reports / "named.html").as_uri())
    yield page
    page.close()
    assert faults == []


def test_clicks_lead_from_a_division_to_a_group_a_person_and_their_colleagues(page):
    expect(page.locator("#summary .map circle")).to_have_count(K // 5)
    expect(page.locator("#group-1")).to_be_hidden()
    page.click("#summary .map a[href='#division-A'] circle")
    page.click("#division-A .map a[href='#group-1'] circle")
    expect(page.locator("#group-1 .outgoing")).to_be_in_viewport()

    page.locator("#group-1 .outgoing").get_by_role("link", name="Unit 0").click()
    page.locator("#group-0").get_by_role("link", name="José Núñez").click()
    person, view = page.locator("#matches tbody tr"), page.locator("#person")
    expect(person).to_have_count(1)
    expect(person).to_be_in_viewport()
    for words in "p0@example.com", "Unit 0 60%", "Unit 7 40%":
        expect(person).to_contain_text(words)
    for words in "In 7 Unit 7: Person", "Unit 0 with 7 Unit 7: they are on", "It cannot show":
        expect(view).to_contain_text(words)

    person.get_by_role("link", name="Unit 7").click()  # in a division that is still folded
    expect(page.locator("#group-7 .outgoing")).to_be_in_viewport()
    page.go_back()
    view.get_by_role("link", name="Person").first.click()
    expect(person).not_to_contain_text("p0@example.com")

    page.locator("#group-0").get_by_role("link", name="List everyone").click()
    members = page.locator("#group-0 > summary > span").nth(1).inner_text()
    expect(page.locator("#status")).to_contain_text(f"{members} members")
    page.click("#show-more")
    expect(person).to_have_count(int(members))
    expect(page.locator("#show-more, #person").first).to_be_hidden()


def test_a_cell_explains_itself(page):
    page.locator("#map-groups tr:has(a[href='#group-3']) td.h6").hover()  # its own block
    expect(page.locator("#tip")).to_contain_text("3 Unit 3 → 3 Unit 3: 4")


def test_the_keyboard_alone_goes_the_same_way(page):
    page.focus("#map-groups a[href='#group-0']")
    page.keyboard.press("Enter")
    expect(page.locator("#group-0 summary")).to_be_focused()
    for _ in range(40):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent") == "José Núñez":
            break
    page.keyboard.press("Enter")
    expect(page.locator("#status")).to_be_focused()
    page.keyboard.press("Tab")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#group-0 summary")).to_be_focused()
    expect(page.locator("#group-0 .outgoing")).to_be_visible()
    page.keyboard.press("Enter")
    expect(page.locator("#group-0 .outgoing")).to_be_hidden()


def test_the_search_ignores_accents_and_keeps_names_as_text(page):
    for query, words in ("jose nu", "José Núñez"), ("P1@", MARKUP):
        page.fill("#search", query)
        expect(page.locator("#matches tbody tr")).to_contain_text([words])
    page.fill("#search", "nobody")
    expect(page.locator("#status")).to_have_text("Nobody matches.")


def test_a_narrow_screen_and_paper_cut_nothing_off(page):
    overflow = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
    cut_numbers = """[...document.querySelectorAll('.heat td')].filter(
        (cell) => cell.scrollWidth > cell.clientWidth).length"""
    page.set_viewport_size({"width": 360, "height": 700})
    page.click("#map-groups a[href='#group-0']")
    page.fill("#search", "unit 7")
    assert page.evaluate(overflow) == page.evaluate(cut_numbers) == 0

    page.set_viewport_size({"width": 700, "height": 1000})  # A4, less its margins
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    expect(page.locator("#group-29 .outgoing")).to_be_visible()
    assert page.evaluate(overflow) == page.evaluate(cut_numbers) == 0
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    expect(page.locator("details.group[open]")).to_have_count(1)


def test_an_anonymous_page_opens_at_a_linked_group(page, reports):
    page.goto(f"{(reports / 'anonymous.html').as_uri()}#group-2")
    expect(page.locator("#group-2 .incoming")).to_be_visible()
    expect(page.locator("#search, .person")).to_have_count(0)
