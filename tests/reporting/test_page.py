"""The page of `predict`, in a real browser."""

import os
import shutil
from collections import Counter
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
    assert (len(all_of(".frames img")), len(all_of(".frames path"))) == (13 + 4, 3)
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

    fills = Counter(x.value_of_css_property("fill") for x in shown(".frames path"))
    assert fills == {"rgb(240, 82, 74)": 10, "rgb(255, 225, 77)": 10, "none": 20}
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
