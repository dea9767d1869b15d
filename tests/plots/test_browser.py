"""The report in Chromium: the one on the PATH, or else Playwright's own."""

import re
import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from pictured import ODD_NAMES, bunched, eventful, eventful_street

import busgym
from benchmarks.made_up_positions import Town
from busgym.cli.main import cli
from busgym.plots.conditions import Conditions
from busgym.plots.report import write_report
from busgym.plots.spans import bays_of, berth_waits_of, clock, day_spans, during, status
from busgym.plots.street import lay_out_street, place_buses

pytestmark = pytest.mark.browser
playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
POLICIES = ["none", "headway", "daganzo-pilachowski:alpha=0.25,forecast=perfect"]


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(eventful(), POLICIES, path, episodes=1)
    return path.as_uri()


@pytest.fixture(scope="module")
def route(tmp_path_factory):
    path = tmp_path_factory.mktemp("route") / "report.html"
    write_report(bunched(), ["even-headway:alpha=1.4"], path, episodes=12)
    return path.as_uri()


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser")))
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=next(found, None))
        yield browser
        browser.close()


@pytest.fixture
def page(browser, address):
    """The open report. Every test fails on a console message, an error, a dialog or a request."""
    page, events = browser.new_page(offline=True), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: events.append(str(what)))
    page.on("request", lambda request: events.append(request.url))
    page.goto(address)
    expect(page.locator("#clock")).to_have_text("rush 0:20:00")
    yield page
    page.close()
    assert events == [address]


def picture(page):
    return page.locator("canvas").last.evaluate("canvas => canvas.toDataURL()")


def test_names_stay_text_and_every_image_loads(page):
    assert page.title() == f"Does holding pay on {eventful().name}?"
    page.locator("#stops summary").first.click()
    expect(page.locator("#stops table").first.locator("tbody th")).to_have_text(ODD_NAMES)
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")


def test_play_moves_the_buses_and_pause_stops_them(page):
    still = picture(page)
    page.get_by_role("button", name="Play").click()
    expect(page.locator("#clock")).not_to_contain_text("0:20:0")
    page.get_by_role("button", name="Pause").click()
    moved = picture(page)
    page.wait_for_timeout(200)
    assert still != moved == picture(page)


def test_play_stops_at_the_end_and_then_starts_again(page):
    slider = page.locator("#time")
    end_s = int(slider.get_attribute("max"))
    slider.fill(str(end_s - 100))
    page.get_by_label("Speed").select_option("300")
    page.locator("#play").click()
    expect(slider).to_have_value(str(end_s))
    expect(page.locator("#play")).to_have_text("Play")
    page.get_by_label("Speed").select_option("10")
    page.locator("#play").click()
    expect(page.locator("#clock")).to_contain_text("warm-up")


@pytest.mark.parametrize("policy", POLICIES)
def test_scrubbing_shows_what_the_record_holds(page, policy):
    record = busgym.record_day(eventful(), policy)
    spans, times_s = day_spans(record), np.arange(100, 2300, 270)
    page.get_by_label("Policy shown").last.select_option(policy)
    for time_s, waiting in zip(times_s, record.waiting(times_s), strict=True):
        page.locator("#time").fill(str(time_s))
        *counts, lost = page.locator(".status").last.inner_text().split(", ")
        *true_counts, true_lost = status(spans, time_s, waiting)
        assert counts == true_counts
        assert float(lost.split()[0]) == pytest.approx(float(true_lost.split()[0]), abs=0.11)
        assert page.locator("#clock").inner_text() == clock(record.scenario, time_s)


def test_the_slider_answers_the_keyboard(page):
    page.locator("#time").press("ArrowRight")
    expect(page.locator("#clock")).to_have_text("rush 0:20:01")


@pytest.mark.parametrize("width", [320, 375, 768, 1280])
def test_the_page_fits_the_screen_and_its_pictures_stay_legible(page, width):
    page.set_viewport_size({"width": width, "height": 700})
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    page.locator("#time").fill("900")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    scales = page.locator("figure img").evaluate_all(
        "all => all.map(i => i.width / i.naturalWidth)"
    )
    assert min(scales) > 0.65
    assert page.locator("canvas").first.bounding_box()["height"] > 100
    assert page.locator("#play").bounding_box()["height"] >= 40


@pytest.mark.parametrize("width", [320, 1280])
def test_a_routes_page_shows_its_verdict_first_and_replays_its_vehicles(browser, route, width):
    page, errors = browser.new_page(viewport={"width": width, "height": 700}, offline=True), []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(route)
    expect(page.locator("h1")).to_contain_text("Hold at the start: riders wait")
    expect(page.locator("#trust .warning")).to_have_text(f"Warning: {bunched().warnings[0]}")
    expect(page.locator("#sure")).to_contain_text("Read the warning below")
    for first in ("h1", ".sureness", "#to-do"):
        expect(page.locator(first)).to_be_in_viewport(ratio=1)
    expect(page.locator("#patrons .instruction")).to_contain_text("halfway")
    expect(page.locator("#patrons")).to_contain_text("time per boarding")
    expect(page.locator("#paths img")).to_have_count(2)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    still = picture(page)
    page.locator("#time").fill("900")
    assert picture(page) != still
    assert not errors
    page.close()


_DRAWN = """time => {
  const pen = CanvasRenderingContext2D.prototype, drawn = { images: [], words: [] };
  const { drawImage, fillText } = pen, canvas = [...document.querySelectorAll("canvas")].at(-1);
  pen.drawImage = function (_, ...where) { if (this.canvas === canvas) drawn.images.push(where) };
  pen.fillText = function (word) { if (this.canvas === canvas) drawn.words.push(word) };
  Object.assign(document.getElementById("time"), { value: time }).dispatchEvent(new Event("input"));
  Object.assign(pen, { drawImage, fillText });
  return drawn;
}"""


def test_the_replay_of_a_street_draws_its_signals_incidents_and_buses_as_a_frame_does(
    browser, tmp_path
):
    scenario, policy = eventful_street(), "even-headway+cruise+drop-off+priority:lead=-9"
    write_report(scenario, [policy], tmp_path / "report.html", episodes=1)
    page = browser.new_page(viewport={"width": 375, "height": 700}, offline=True)
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#clock")).to_have_text("rush 0:20:00")
    expect(page.locator(".key")).to_contain_text("drops off only")
    page.get_by_label("Policy shown").last.select_option(policy)
    record = busgym.record_day(scenario, policy)
    spans, conditions, words = day_spans(record), Conditions(record), set()
    street = lay_out_street(scenario, bays_of(record), 380, berth_waits_of(record))
    spans["start_s"], spans["end_s"] = np.ceil(spans["start_s"]), np.ceil(spans["end_s"])
    for time_s in range(300, 2400, 37):
        drawn = page.evaluate(_DRAWN, time_s)
        buses, signals = np.split(np.array(drawn["images"]), [-len(street.signals)])
        assert (signals[:, 0] > 0).tolist() == conditions.are_red(time_s).tolist()
        placed, _ = place_buses(street, during(spans, time_s, time_s), time_s)
        expected = np.sort([spot for spot, *_ in placed], axis=0)
        np.testing.assert_allclose(np.sort(buses[:, 4:6], axis=0), expected, atol=0.3)
        has_crowd = any(each.kind == "crowd" for each in conditions.during(time_s, time_s))
        assert ("crowd" in drawn["words"]) == has_crowd
        words |= set(drawn["words"])
    assert words >= {"crowd", "slow link", "stalled"}
    page.close()


@pytest.fixture(scope="module")
def from_positions(tmp_path_factory):
    """The page of a route, by the two commands that lead to it from raw positions."""
    folder, town = tmp_path_factory.mktemp("positions"), Town(busgym.load_scenario("chicago"))
    town.day(0)[0].write_csv(folder / "pings.csv")
    feed, scenario, path = town.write_feed(folder / "feed"), folder / "r.toml", folder / "r.html"
    for words in (
        f"import positions {folder / 'pings.csv'} --feed {feed} --route R --window 06:30-08:30 "
        f"--episodes 8 --out {scenario}",
        f"report {scenario} --episodes 24 --selection-episodes 8 --out {path}",
    ):
        assert CliRunner().invoke(cli, words.split(), catch_exceptions=False).exit_code == 0
    return path.as_uri()


def test_the_first_screen_says_what_to_do_what_it_gains_and_how_sure_it_is(browser, from_positions):
    page = browser.new_page(viewport={"width": 1280, "height": 720}, offline=True)
    page.goto(from_positions)
    expect(page.locator("#answer")).to_be_in_viewport(ratio=1)
    expect(page.locator("#answer")).to_contain_text("route R, 06:30 to 08:30")
    headline = (
        r"^Hold at .*Street \d+.*: riders wait \d+ seconds less, and a trip takes [^.]*\.?[^.]*\.$"
    )
    expect(page.locator("h1")).to_have_text(re.compile(headline))
    expect(page.locator("#to-do")).to_contain_text("Never hold a bus for more than 2 minutes.")
    expect(page.locator("#gains")).to_contain_text("on average. They would wait")
    expect(page.locator("#sure")).to_contain_text(
        "If our assumptions are off, riders could wait from"
    )
    expect(page.locator("#remedies tbody th")).to_contain_text(
        ["Hold, by the best plan", "Leave the terminal on time", "One more bus", "Drop off only"]
    )
    expect(page.locator(".pilots td")).to_have_text([re.compile(r"\d+%"), "26%", "38%"])
    expect(page.locator("#clock")).to_have_text("rush 7:30:00")
    for width in (320, 375):
        page.set_viewport_size({"width": width, "height": 667})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        for first in ("h1", ".sureness"):
            expect(page.locator(first)).to_be_in_viewport(ratio=1)
    page.close()


def test_no_key_seed_or_symbol_stands_above_the_appendix(browser, from_positions, route):
    for address in (from_positions, route):
        page = browser.new_page(offline=True)
        page.goto(address)
        above, _, appendix = page.inner_text("main").partition("Appendix, for analysts")
        technical = re.compile(r"\w_\w|--|[=\[\]βηα±]|\d s\b|\b(seed|CV|sd|headway)\b")
        assert technical.findall(above) == []
        assert technical.search(appendix)
        page.close()
