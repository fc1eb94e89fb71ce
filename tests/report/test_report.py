import base64
import csv
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

import mosaik_digmm as digmm

NAMES = ["<script>alert(1)</script>", "=SUM(A1)", r"$\frac$ & 風"]
WITHOUT_SITES = ("pool", "promise", "scores_by_lead", "scores_by_time")


def renamed(wind, names):
    frames = (frame.set_axis(names, axis=1) for frame in (wind.actual_mw, wind.forecast_mw))
    return digmm.WindData(*frames, wind.rating_mw.set_axis(names))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def results():
    return digmm.backtest(
        renamed(digmm.synthetic_wind(3, 400), NAMES), history_hours=100, export_draws=1
    )


def test_the_page_is_self_contained_and_names_stay_text(results, tmp_path):
    results.write(tmp_path)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    assert all(name in page.text for name in NAMES)
    images = [
        attrs["src"].removeprefix("data:image/svg+xml;base64,")
        for tag, attrs in page.tags
        if tag == "img"
    ]
    assert len(images) == 9
    assert not any(b"<script" in base64.b64decode(image, validate=True) for image in images)
    for path in tmp_path.glob("*.csv"):
        cells = {
            cell
            for row in csv.reader(path.read_text(encoding="utf-8").splitlines())
            for cell in row
        }
        assert ("'=SUM(A1)" in cells) == (path.stem not in WITHOUT_SITES)
        assert not any(cell.startswith("=") for cell in cells)
    answer = page.text[: page.text.index("Method")]
    assert f"{results.summary['stand_alone']['cost']:,.0f}" in answer
    assert re.search(r"(less|more) than marginal", answer)


def test_the_week_shows_the_sites_own_rows(results):
    axes = digmm.plot_week(results, "=SUM(A1)", "2024-01-08").axes[0]
    rows = results.reserves.query("site == '=SUM(A1)' and time >= '2024-01-08'")[:168]
    assert axes.lines[1].get_ydata().tolist() == rows.actual_mw.tolist()
    with pytest.raises(digmm.InputError, match="no site 'x'"):
        digmm.plot_week(results, "x")


def test_the_cost_curve_passes_through_the_runs_own_cost(results):
    line = digmm.plot_cost(results).axes[0].lines[-1]
    assert dict(line.get_xydata())[0.975] == pytest.approx(results.summary["stand_alone"]["cost"])


@pytest.mark.parametrize(
    ("sites", "hours"), [(1, 1), pytest.param(100, 30, marks=pytest.mark.slow)]
)
def test_the_smallest_and_a_large_study_get_a_page(sites, hours, tmp_path):
    wind = digmm.synthetic_wind(sites, 48 + hours)
    wind.actual_mw.iloc[48:, -1] = np.nan if sites > 1 else 0.5
    found = digmm.backtest(wind, model="alone", history_hours=48, lead_hours=1, out=tmp_path)
    assert not re.search(r"\b(nan|None)\b", Page((tmp_path / "report.html").read_text()).text)
    assert isinstance(digmm.plot_feeder(found), Figure)


def test_behind_a_gate_the_hours_of_the_day_show_their_lead():
    found = digmm.backtest(
        digmm.synthetic_wind(1, 200), model="bins", history_hours=48, gate="11:00"
    )
    figure = digmm.plot_timing(found)
    figure.draw_without_rendering()
    hours, leads = figure.axes[0].get_xlim(), figure.axes[0].child_axes[0].get_xlim()
    assert leads[0] - hours[0] == pytest.approx(found.scores_by_lead.lead_hours.min())


def test_the_promise_is_drawn_from_its_table(results):
    drawn = digmm.plot_promise(results).axes[1].lines[1].get_ydata()
    rows = results.promise.query("arrangement == 'pool' and direction == 'down'")
    np.testing.assert_array_equal(drawn, rows.ratio)
