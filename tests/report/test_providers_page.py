"""The providers' share of the report, and the siting of a battery against full runs."""

import base64
import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import colors
from support import write_wind

import mosaik_digmm as digmm
from mosaik_digmm.cli.printing import say_summary
from mosaik_digmm.report import provider_wording
from mosaik_digmm.report.page import render_report
from mosaik_digmm.results import siting
from mosaik_digmm.scenario.loading import ScenarioFile
from mosaik_digmm.studies.execution import execute
from mosaik_digmm.studies.walk import walk

pytestmark = pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
NAME = r"_<b>$\frac$ & 風"


def network():
    """Buses 2 to 5 end ever weaker lines. Bus 6 is cut off, and bus 7 is at low voltage."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0] * 5, [1, 2, 3, 4, 5], 2, "NA2XS2Y 1x95 RM/25 12/20 kV")
    net.line.loc[1:, "max_i_ka"] = [0.02, 0.015, 0.01, 0.005]
    pp.create_transformer(net, 1, pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV")
    return net


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("siting")
    write_wind(folder / "wind", digmm.synthetic_wind(3, 24 * 17, seed=5, rating_mw=2.0))
    pp.to_json(network(), str(folder / "net.json"))
    (folder / "s.toml").write_text(
        '[data]\nfolder = "wind"\n[scheme]\nlead_hours = 6\nhistory_hours = 288\n'
        '[grid]\nfile = "net.json"\nbuses = [1, 1, 1]\n[run]\nhours = 96\n'
        '[providers]\nfile = "providers.csv"\n'
    )

    def with_battery_at(bus, **settings):
        (folder / "providers.csv").write_text(
            "provider,bus,up_mw,down_mw,capacity_price,activation_price,energy_mwh\n"
            f"small,1,0.1,0.1,4,0,50\n{NAME},{bus},1,1,2,0,100\n",
            encoding="utf-8",
        )
        return execute(ScenarioFile.read(folder / "s.toml").study(settings), walk, None)

    return with_battery_at


@pytest.fixture(scope="module")
def results(run):
    return run(3)


@pytest.fixture(scope="module")
def full_runs(run, results):
    return {1: run(1), 3: results, 4: run(4), 5: run(5)}


def test_the_largest_battery_is_tried_at_each_supplied_bus_of_its_level(results):
    table = results.siting
    assert set(table.provider) == {NAME}
    assert table.bus.tolist() == [0, 1, 2, 3, 4, 5]
    assert table.limit[2:].tolist() == [f"overload at line {line}" for line in (1, 2, 3, 4)]
    assert table.saving[3] == pytest.approx(results.summary["providers"]["saving"])
    found = results.summary["providers"]["siting"]
    assert (found["best_buses"], found["sampled_hours"]) == ([0, 1], 48)


@pytest.mark.parametrize("is_whole", [True, False])
@pytest.mark.slow
def test_the_siting_agrees_with_full_runs(is_whole, results, full_runs, monkeypatch):
    if is_whole:
        monkeypatch.setattr(siting, "_SAMPLE_SHARE", 1)
        results = siting.with_siting(results, lambda *_: None)
    table, own = results.siting.set_index("bus"), results.summary["providers"]
    for bus, full in full_runs.items():
        found, rows = full.summary["providers"], full.provision.query("provider == @NAME")
        lost_mw = (rows.held_back_up_mw + rows.held_back_down_mw).sum()
        share = lost_mw / (lost_mw + (rows.up_mw + rows.down_mw).sum())
        assert table.held_back_share[bus] == pytest.approx(share, abs=0.05)
        # A sampled block starts at the usual charge, so it lacks the run's recharging.
        gain = own["held_back_cost"] - found["held_back_cost"]
        assert table.saving[bus] - own["saving"] == pytest.approx(gain, rel=0.2)
        assert table.saving[bus] == pytest.approx(found["saving"], rel=0.2)


def test_whole_blocks_are_sampled_behind_a_gate(run):
    found = run(5, **{"scheme.gate": "11:00", "scheme.lead_hours": None, "block_hours": 24})
    assert found.summary["providers"]["siting"]["sampled_hours"] == 48
    assert found.siting.bus.tolist() == [0, 1, 2, 3, 4, 5]
    assert digmm.plot_week(found).axes[0].collections[0].get_paths()[0].vertices[:, 1].min() >= 0


def test_baselines_stand_beside_the_pool_without_providers(results, capsys):
    page, summary = render_report(results), results.summary
    without, with_them = summary["providers"]["pool_without"]["cost"], summary["pool"]["cost"]
    say_summary(summary, Path("out"))
    printed = capsys.readouterr().out
    assert re.search(rf"pooled .* {without:,.0f}", printed)
    assert re.search(rf"refined, as a pool</th>.*<td>{without:,.0f}</td>", page)
    for text in (page, " ".join(printed.split())):
        assert f"as a pool without providers, it would cost {without:,.0f}" in text
        assert f"it cost {with_them:,.0f}: a saving of {without - with_them:,.0f}" in text
    assert NAME in printed
    assert "_<b>" not in page
    images = re.findall(r"base64,([\w+/=]+)\" alt", page)
    assert any("_&lt;b&gt;$" in base64.b64decode(one).decode() for one in images)


def test_the_outside_has_what_the_providers_leave(results):
    outside = provider_wording.rows_with_outside(results.summary, results.costs)[-1]
    held_mw = results.provision.groupby("time").up_mw.sum()
    outside_mw = (results.pool.set_index("time").up_mw - held_mw).mean()
    assert float(outside[1]) == pytest.approx(outside_mw, rel=0.01)


def test_a_grid_without_the_idle_columns_is_still_drawn(results):
    assert len(digmm.plot_activation(results).axes[1].lines) == 3
    plain = digmm.Results(**vars(results) | {"grid": results.grid.iloc[:, :4]})
    line, _ = digmm.plot_activation(plain).axes[1].lines
    np.testing.assert_array_equal(line.get_ydata(), results.grid.loading_max_percent)


def test_a_tiny_risk_is_pale(results):
    elements = pd.DataFrame({"element": ["line"], "index": [0], "probability": [6e-5]})
    risky = digmm.Results(**vars(results) | {"risk": results.grid[:1], "risk_elements": elements})
    (line,) = (one for one in digmm.plot_feeder(risky).axes[0].lines if one.get_lw() == 4)
    assert colors.to_hex(line.get_color()) == "#fbd88a"


def test_the_plots_say_what_a_study_lacks():
    found = digmm.backtest(digmm.synthetic_wind(1, 80), model="bins", history_hours=48)
    for plot in (digmm.plot_providers, digmm.plot_activation, digmm.plot_siting):
        with pytest.raises(digmm.InputError, match="These results have no"):
            plot(found)
