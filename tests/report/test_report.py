import base64
import csv
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import first_hours, real_wind

import mosaik_digmm as digmm
from mosaik_digmm.cli.printing import say_summary
from mosaik_digmm.common.distribution import LEVELS
from mosaik_digmm.report.density_plot import smooth_density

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
        self.text += data * (self.cdata_elem != "script")


@pytest.fixture(scope="module")
def results():
    return digmm.backtest(
        renamed(digmm.synthetic_wind(3, 400), NAMES), history_hours=100, export_draws=1
    )


def test_the_page_is_self_contained_and_names_stay_text(results, tmp_path):
    results.write(tmp_path)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert [
        attrs for tag, attrs in page.tags if tag == "link" or ("src" in attrs and tag != "img")
    ] == []
    assert [tag for tag, _ in page.tags].count("script") == 3
    targets = {f"#{attrs['id']}" for tag, attrs in page.tags if tag == "h2"}
    assert {attrs["href"] for tag, attrs in page.tags if tag == "a"} == targets
    assert all(name in page.text for name in NAMES)
    images = [
        attrs["src"].removeprefix("data:image/svg+xml;base64,")
        for tag, attrs in page.tags
        if tag == "img"
    ]
    assert len(images) == 5, "a short run of three sites has nothing to show in the others"
    assert not any(b"<script" in base64.b64decode(image, validate=True) for image in images)
    for path in tmp_path.glob("*.csv"):
        cells = {
            cell
            for row in csv.reader(path.read_text(encoding="utf-8").splitlines())
            for cell in row
        }
        assert ("'=SUM(A1)" in cells) == (path.stem not in WITHOUT_SITES)
        assert not any(cell.startswith("=") for cell in cells)
    answer = page.text[: page.text.index("3 sites rated")]
    assert f"{results.summary['stand_alone']['cost']:,.0f}" in answer
    costs = {name: one["stand_alone"]["cost"] for name, one in results.summary["baselines"].items()}
    assert f"than the best baseline, {min(costs, key=costs.get)}" in answer
    found = results.summary["promise"]["stand_alone"]["up"]
    assert f"sufficed {100 - 100 * found['misses'] / found['possible_steps']:.1f}" in answer


def test_the_summary_fits_one_screen(results, capsys):
    summary = results.summary | {"ratings_inferred": True, "scaled_up": True}
    say_summary(summary | {"unmeasured_site_hours": 9, "curtailed_site_hours": 9}, Path("out"))
    lines = capsys.readouterr().out.splitlines()
    assert (len(lines) <= 24, max(map(len, lines)) <= 80) == (True, True)


@pytest.mark.parametrize("shape", [stats.norm(0.1, 0.3), stats.gumbel_r(0, 0.3)])
def test_the_smooth_density_is_that_of_the_distribution_behind_the_knots(shape):
    error = digmm.ErrorDistribution(0.4, 5.0, shape.ppf(LEVELS.clip(1e-6, 1 - 1e-6)))
    error_mw, density = smooth_density(error)
    np.testing.assert_allclose(density, shape.pdf(error_mw), atol=0.02)
    assert np.trapezoid(density, error_mw) + error.mass_at_zero == pytest.approx(1, abs=0.01)


def test_the_week_shows_the_sites_own_rows(results):
    axes = digmm.plot_week(results, "=SUM(A1)", "2024-01-08").axes[0]
    rows = results.reserves.query("site == '=SUM(A1)' and time >= '2024-01-08'")[:168]
    assert axes.lines[1].get_ydata().tolist() == rows.actual_mw.tolist()
    with pytest.raises(digmm.InputError, match="no site 'x'"):
        digmm.plot_week(results, "x")


def test_the_day_of_the_trajectories_is_the_last_with_no_suspect_power():
    wind = digmm.synthetic_wind(2, 240)
    wind.actual_mw.loc["2024-01-10 06:00":"2024-01-10 09:00", wind.sites[0]] = -99.9
    with pytest.warns(digmm.DigmmWarning):
        found = digmm.backtest(wind, model="bins", history_hours=100)
    assert digmm.plot_paths(found).axes[0].get_xlabel().startswith("2024-01-09")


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


def test_a_day_ahead_the_labels_of_both_masses_stay_apart():
    figure = digmm.plot_density(digmm.backtest(first_hours(real_wind(), 1400), quantiles=[]))
    figure.draw_without_rendering()
    pairs = [axes.texts for axes in figure.axes if len(axes.texts) == 2]
    assert pairs
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in pairs)


@pytest.mark.filterwarnings("ignore:The model 'paper' hides nothing")
@pytest.mark.parametrize(
    ("owners", "model", "said"),
    [
        ("each", "bins", ["The 3 owners kept their data"]),
        ("each", "paper", ["3 owners can rebuild"]),
        ("one", "bins", []),
    ],
)
def test_the_notes_say_what_crossed_between_owners(owners, model, said, capsys):
    wind = digmm.synthetic_wind(3, 200)
    found = digmm.backtest(wind, history_hours=100, owners=owners, model=model)
    say_summary(found.summary, Path("out"))
    pattern = "The 3 owners kept their data|3 owners can rebuild"
    assert re.findall(pattern, capsys.readouterr().out) == said


@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
def test_the_pools_calibration_leaves_out_the_steps_in_which_a_meter_is_silent():
    wind = digmm.synthetic_wind(3, 600)
    power = wind.actual_mw.copy()
    power.iloc[300::2, 1:] = np.nan
    results = digmm.backtest(
        digmm.WindData(power, wind.forecast_mw, wind.rating_mw), history_hours=200
    )
    levels, drawn = digmm.plot_calibration(results).axes[0].lines[-1].get_data()

    error_mw = (power - wind.forecast_mw).loc[results.prediction.hours].to_numpy().sum(axis=1)
    is_whole = ~np.isnan(error_mw)
    quantiles_mw = results.prediction.pool[is_whole].quantile(levels[:, None])
    assert drawn == pytest.approx((error_mw[is_whole] < quantiles_mw).mean(axis=1), abs=0.02)
