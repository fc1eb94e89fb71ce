"""The report's view through the whole run, in a real browser."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import mosaik_digmm as digmm
from mosaik_digmm.report import explorer

NAMES = ["<img src=x onerror=alert(1)>", "</script><b>town</b>", "A & 'B' <!--"]
WIND = digmm.synthetic_wind(3, 2600, rating_mw=4.0)


@pytest.fixture(scope="module")
def results():
    actual, forecast = (one.set_axis(NAMES, axis=1) for one in (WIND.actual_mw, WIND.forecast_mw))
    actual.iloc[400:430, 1] = np.nan
    kinds = dict(zip(NAMES, ("wind", "load", "wind"), strict=True))
    ratings = pd.Series([4.0, 4.0, 5.0], NAMES)
    wind = digmm.WindData(actual, forecast, ratings, kinds=kinds)
    return digmm.backtest(wind, model="bins", history_hours=200, lead_hours=1)


@pytest.fixture
def page(results, tmp_path):
    program = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if not program:
        pytest.skip("neither chromium nor google-chrome is on the PATH")
    results.write(tmp_path)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page, events = browser.new_page(timezone_id="America/Chicago"), []
        for kind in ("dialog", "pageerror", "request"):
            page.on(kind, lambda event: events.append(getattr(event, "url", event)))
        page.goto(address := (tmp_path / "report.html").as_uri())
        page.wait_for_selector("#explorer-chart .scatterlayer path")
        yield page
        browser.close()
    assert [one for one in events if not str(one).startswith("data:")] == [address]


def drawn(page, name):
    traces = page.locator("#explorer-chart").evaluate("chart => JSON.stringify(chart.data)")
    trace = next(one for one in json.loads(traces) if one["name"] == name)
    columns = {key: trace[key] for key in ("y", "base") if key in trace}
    return pd.DataFrame(columns, pd.to_datetime(trace["x"]), dtype=float)


def test_a_site_and_a_day_show_their_own_values_and_names_stay_text(page, results):
    assert page.locator("#explorer-series option").all_text_contents() == ["The pool", *NAMES]
    assert page.locator("img[onerror], b:text('town')").count() == 0
    page.select_option("#explorer-series", index=2)
    page.fill("#explorer-day", "2024-01-18")
    rows = results.reserves[results.reserves.site == NAMES[1]].set_index("time").loc["2024-01-18"]
    measured, band = (drawn(page, name)[:24] for name in ("Measured", "Covered by reserve"))
    assert measured.index.tolist() == rows.index.tolist()
    assert rows.actual_mw.isna().sum() == 22
    np.testing.assert_allclose(measured.y, rows.actual_mw, atol=2e-4)
    np.testing.assert_allclose(band.base + band.y, rows.forecast_mw + rows.up_mw, atol=2e-4)
    chart = page.locator("#explorer-chart")
    chart.hover()
    page.wait_for_selector("#explorer-chart .hoverlayer text")
    assert "Forecast" in chart.locator(".hoverlayer").text_content()


def test_the_largest_exceedance_is_a_click_away_and_dragging_zooms(page, results):
    pool = results.pool.set_index("time")
    error_mw = pool.actual_mw - pool.forecast_mw
    worst = np.maximum(error_mw - pool.down_mw, -error_mw - pool.up_mw).idxmax()
    page.locator("#explorer-largest button").first.click()
    assert worst in drawn(page, "Beyond the reserve").index
    assert drawn(page, "Forecast").index[-1] == worst.normalize() + pd.Timedelta(days=1)

    page.click("#explorer-whole")
    assert len(drawn(page, "Forecast")) == len(pool) / 2
    box = page.locator("#explorer-chart .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 100, steps=5)
    page.mouse.up()
    page.wait_for_function("() => document.querySelector('#explorer-chart').data[1].x.length < 300")
    zoomed = drawn(page, "Forecast")
    assert abs(zoomed.index[0] - pool.index[1200]) < pd.Timedelta(hours=5)
    np.testing.assert_allclose(zoomed.y, pool.forecast_mw[zoomed.index], atol=5e-4)


def test_beyond_the_limit_the_smallest_sites_are_left_out(results, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_STEPS", 5000)
    data = explorer.explorer_data(results)
    assert [one["name"] for one in data["series"]] == ["The pool", NAMES[2]]
    assert data["sites_left_out"] == 2
