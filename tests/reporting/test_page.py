"""The page of `predict`, in a real browser."""

import os
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver

from tests import made_up
from tests.processes import wait_for

MARKUP = "</title></script><img src=x onerror=\"document.title='run'\"> & Co"


@pytest.fixture
def browser():
    program, driver = map(shutil.which, ("chromium", "chromedriver"))
    if not program or not driver:
        pytest.skip("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = ["headless", "no-proxy-server", "host-resolver-rules=MAP * ~NOTFOUND"]
    for flag in flags + [f"disable-{x}" for x in quiet] + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def test_the_page_plays_offline_ranks_the_areas_and_keeps_names_as_text(command, browser):
    rain = made_up.showers(14, (48, 56), (0.3, 0))
    rain[:, :, 30:], rain[:, :6] = 0, float("nan")
    made_up.write_cf("rain.nc", rain)
    boxes = {"unseen": (5, 0, 20, 4), "dry": (48, 10, 54, 40), MARKUP: (5, 10, 25, 40)}
    made_up.write_geojson(Path("a.json"), {name: made_up.box(*own) for name, own in boxes.items()})
    ensemble = ("steps=4", "members=5", "totals=[0.1]")
    command("predict", "source=rain.nc", *ensemble, "areas=a.json", "page=true")
    browser.get(Path("nowcast.html").absolute().as_uri())

    def all_of(selector):
        return browser.find_elements("css selector", selector)

    assert [name.text for name in all_of(".plumes h3")] == [MARKUP, "dry", "unseen"]
    wet, _, unseen = (item.text for item in all_of(".plumes li"))
    assert f"{pd.read_csv('nowcast-areas.csv')['accumulation_q50_mm'].iloc[-1]:.1f} mm" in wet
    assert "No radar coverage" in unseen
    assert (len(all_of(".frames img")), len(all_of(".frames [data-place]"))) == (13 + 4, 3)
    assert all(picture.get_property("naturalWidth") for picture in all_of("img"))
    assert all_of(".bar")[0].text.endswith(" km")
    first = all_of("#minutes")[0].text
    wait_for(lambda: all_of("#minutes")[0].text != first, 10)
    all_of("#lead")[0].send_keys(webdriver.Keys.END)
    assert [picture.is_displayed() for picture in all_of(".frames img")] == [False] * 16 + [True]
    assert all_of("#play")[0].text == "Play"
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []


def test_the_desk_colours_sorts_searches_zooms_and_turns_stale(command, browser):
    rain = np.zeros((13, 40, 80))
    rain[:, :, :20], rain[:, :, 20:40] = 30, 12
    made_up.write_cf("rain.nc", rain)
    boxes = {f"basin {n}": made_up.box(2 * n, 5, 2 * n + 1, 35) for n in range(40)}
    made_up.write_geojson(Path("a.json"), boxes)
    Path("rules.csv").write_text("level,mm,minutes,chance\nyellow,10,60,0.3\nred,25,60,0.5\n")
    command(
        "predict", "source=rain.nc", "model=dense", "areas=a.json", "rules=rules.csv", "page=true"
    )
    browser.set_window_size(400, 800)
    browser.get(Path("nowcast.html").absolute().as_uri())

    def shown(selector):
        return [x for x in browser.find_elements("css selector", selector) if x.is_displayed()]

    assert {x.value_of_css_property("fill") for x in shown(".frames path")} == {"none"}
    edges = [x.value_of_css_property("stroke") for x in shown(".frames .warned [style]")]
    assert edges == ["rgb(255, 225, 77)"] * 10 + ["rgb(240, 82, 74)"] * 10
    assert browser.execute_script("return document.body.scrollHeight") < 3000
    assert "Stale" in shown("#age")[0].text
    for _ in range(2):
        shown("#places thead button")[0].click()
    assert shown("#places tbody th")[0].text == "basin 39"
    shown("#search")[0].send_keys("N 12")
    (row,) = shown("#places tbody tr")
    row.click()
    (card,) = shown(".plumes li")
    assert "basin 12\nyellow: 100% for 10 mm in 60 min" in card.text
    assert "12.0 mm have fallen" in card.text
    width = shown(".frames svg")[0].size["width"]
    browser.execute_script("arguments[0].click()", shown("[data-zoom]")[0])
    assert shown(".frames svg")[0].size["width"] == pytest.approx(2 * width, abs=2)
    assert browser.get_log("browser") == []


@pytest.mark.slow
@pytest.mark.parametrize("size", [(1280, 800), (360, 700)])
def test_a_forecaster_reads_picks_and_keeps_their_place_across_renewals(command, browser, size):
    rain = 37 + np.zeros((13, 40, 40))
    rain[:, :, 20:] = 2.4
    made_up.write_cf("rain.nc", np.delete(rain, 5, axis=0), made_up.times(13).delete(5))
    boxes = {"Zürich": made_up.box(24, 24, 30, 30), "wide": made_up.box(2, 2, 38, 38)}
    made_up.write_geojson(Path("a.json"), boxes)
    Path("rules.csv").write_text("level,mm,minutes,chance\nred,15,60,0.5\n")
    watch = ["predict", "source=rain.nc", "model=persistence", "watch=true", "stop_after=1"]
    watch += ["areas=a.json", "rules=rules.csv", "page=true", "stale_min=1e9"]
    command(*watch)
    screen = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(Path("nowcast.html").absolute().as_uri())
    script = browser.execute_script

    def one(selector):
        return browser.find_element("css selector", selector)

    def at(column, row):
        script("document.querySelector('.view').scrollIntoView()")
        side = one(".view").size
        offsets = ((column / 40 - 0.5) * side["width"], (row / 40 - 0.5) * side["height"])
        return webdriver.ActionChains(browser, 0).move_to_element_with_offset(
            one(".view"), *offsets
        )

    def chosen():
        time.sleep(0.5)  # in which a second click could follow
        return one("tr.selected th").text

    assert one("#lead").size["width"] > 120
    assert one("#places table").size["width"] <= one("#places").size["width"]
    cells = [x.text for x in browser.find_elements("css selector", "tbody tr:first-child > *")]
    assert (cells[:3], cells[4]) == (["wide", "red", "100%"], "5")
    at(10, 10).perform()
    assert one("#pointed").text == "37 mm/h, wide"
    at(27, 27).click_and_hold().move_by_offset(9, 0).release().perform()
    assert (chosen(), one("#pointed").text) == ("wide", "2.4 mm/h, Zürich")
    at(27, 27).double_click().perform()
    assert chosen() == "wide"
    script("zoom(1)")
    at(27, 27).click().perform()
    assert chosen() == "Zürich"

    one("#lead").send_keys(webdriver.Keys.HOME)
    one("#search").send_keys("zurich")
    rows = browser.find_elements("css selector", "tbody th")
    assert [row.text for row in rows if row.is_displayed()] == ["Zürich"]
    script("scrollTo(0, 150); window.isOld = true; lookForNews()")
    time.sleep(1)
    assert script("return window.isOld")
    made_up.write_cf("rain.nc", rain, made_up.times(13, 1))
    command(*watch)
    script("lookForNews()")
    wait_for(
        lambda: "13:05" in browser.title and script("return document.readyState") == "complete", 20
    )
    assert (one("#play").text, one("#lead").get_property("value")) == ("Play", "0")
    assert script("return [scrollY, document.activeElement.id]") == [150, "search"]
    assert chosen() == "Zürich"
    assert browser.get_log("browser") == []
