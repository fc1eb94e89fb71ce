import heapq
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from support import write_scenario

import mosaik_digmm as digmm
from mosaik_digmm.network.faults import Faults
from mosaik_digmm.network.graph import build_graph
from mosaik_digmm.network.network import Network
from mosaik_digmm.network.timing import Links, Recorder
from mosaik_digmm.scheme.fleet import Fleet
from mosaik_digmm.scheme.observations import Observations
from mosaik_digmm.scheme.settings import SchemeSettings

FIRST, STEPS = 48, 30
WIND = digmm.synthetic_wind(5, FIRST + STEPS, seed=4)
A, B, C, D, E = WIND.sites


def one_sum(graph, method="tree", step=0, deadline_seconds=None, **faults):
    """Of ten numbers."""
    recorder = Recorder()
    Network(WIND.sites, graph, method, transport=recorder).sum(np.ones((5, 10)))
    links = Links(Faults(**faults), build_graph(graph, WIND.sites), WIND.sites)
    return links.time(recorder.messages(), step, deadline_seconds)


def fleet_with(faults, transport=None, graph="ring", **given):
    settings = SchemeSettings(history_hours=FIRST, lead_hours=1, faults=faults, **given)
    network = settings.network(WIND.sites, graph, None, transport=transport)
    fleet = Fleet(network, WIND.rating_mw.to_numpy(), settings, start=WIND.actual_mw.index[0])
    return fleet, Observations.of(WIND, fleet.clock)


def walk(faults, **given):
    fleet, observations = fleet_with(faults, **given)
    return fleet.run(observations), pd.DataFrame(fleet.communication), fleet


@pytest.mark.parametrize(
    ("graph", "faults", "seconds"),
    [
        ("ring", {}, 4 * 0.5),  # two hops up, and two down
        ("star", {}, 2 * 0.5),
        ("star", {"bits_per_second": 6400}, 2 * (0.5 + 80 * 8 / 6400)),
        ("star", {"link_delays": [(C, A, 3)]}, 2 * 3),
        ("ring", {"link_delays": [(B, C, 3)]}, 2 * (3 + 0.5)),
        ("ring", {"link_delays": [(C, D, 3)]}, 4 * 0.5),  # the tree does without this link
    ],
)
def test_a_sum_takes_the_time_worked_out_by_hand(graph, faults, seconds):
    found = one_sum(graph, delay_seconds=0.5, **faults)
    assert found.seconds == pytest.approx(seconds)
    assert (found.messages, found.bytes, found.finished) == (8, 640, True)
    assert sorted(found.link_bytes)[-4:] == [160] * 4


def test_only_what_is_sent_before_the_deadline_counts():
    found = one_sum("ring", deadline_seconds=1.0, delay_seconds=0.5)
    assert found[:6] == (2, 4, 320, 1.0, False, 2.0)
    assert one_sum("ring", deadline_seconds=0.4, delay_seconds=0.1).finished


def test_jitter_and_time_outs_have_the_means_of_their_distributions():
    recorder = Recorder()
    Network([A, B], transport=recorder).sum(np.ones((2, 1)))
    faults = Faults(delay_seconds=1, jitter_seconds=0.4, message_loss=0.2, timeout_seconds=4)
    links = Links(faults, build_graph("ring", [A, B]), [A, B])
    found = pd.DataFrame(links.time(recorder.messages(), step, None) for step in range(2000))
    assert found.seconds.mean() == pytest.approx(2 * (1 + 0.2 + 4 * 0.2 / 0.8), rel=0.05)
    assert found.messages.mean() == pytest.approx(2 / 0.8, rel=0.03)


def by_events(rounds, travel_seconds):
    """Each MP goes through the rounds by itself: it sends, and then waits for its post."""
    at, post, queue, now = dict.fromkeys(range(5), -1), defaultdict(int), [], 0.0

    def go_on(mp):
        while at[mp] < len(rounds):
            if at[mp] >= 0 and post[mp, at[mp]] < (rounds[at[mp]][0][:, 1] == mp).sum():
                return
            at[mp] += 1
            for links, size in rounds[at[mp] : at[mp] + 1]:
                for other in links[links[:, 0] == mp, 1]:
                    heapq.heappush(queue, (now + travel_seconds(mp, other, size), other, at[mp]))

    for mp in range(5):
        go_on(mp)
    while queue:
        now, mp, number = heapq.heappop(queue)
        post[mp, number] += 1
        go_on(mp)
    return now


@pytest.mark.parametrize(
    "given", [{}, {"model": "private"}, {"model": "paper"}, {"consensus": "chebyshev"}]
)
def test_each_step_takes_what_real_messages_take_and_gives_the_same(given):
    faults = {"delay_seconds": 0.1, "link_delays": [(A, B, 0.7)], "bits_per_second": 1e5}
    found, log, _ = walk(faults, **given)
    fleet, observations = fleet_with({}, recorder := Recorder(), **given)
    fleet.run(observations.during(0, FIRST + 22))
    for row in range(22, 26):  # at 24, the shared stages learn
        recorder.rounds.clear()
        real = fleet.run(observations.during(fleet.step, fleet.step + 1))
        seconds = by_events(
            recorder.rounds, lambda a, b, size: (0.7 if a + b == 1 else 0.1) + 8 * size / 1e5
        )
        assert log.seconds[row] == pytest.approx(seconds)
        assert log.rounds[row] == len(recorder.rounds)
        assert log.bytes[row] == sum(len(links) * size for links, size in recorder.rounds)
        np.testing.assert_allclose(found.errors.knots_mw[row], real.errors.knots_mw[0], atol=1e-6)


def assert_copies_agree(fleet):
    for name, array in fleet.snapshot().arrays.items():
        if name.startswith("model.") and isinstance(fleet.sharing_of(name), Network):
            np.testing.assert_allclose(array, array[[0] * 5], atol=1e-8, err_msg=name)


@pytest.mark.parametrize("model", ["refined", "paper", "private"])
def test_in_a_late_step_each_mp_is_on_its_own_however_the_steps_are_given(model):
    faults = {"delay_seconds": 1, "jitter_seconds": 1}
    faults["deadline_seconds"] = walk(faults, model=model)[1].seconds.median()
    found, log, fleet = walk(faults, model=model)
    assert 5 < log.finished.sum() < 25
    assert (found.degraded == ~log.finished.to_numpy()[:, None]).all()
    assert np.isfinite(found.errors.knots_mw).all()
    assert (log.seconds <= faults["deadline_seconds"]).all()
    assert (log.messages[~log.finished] == 0).all() == (model == "private")
    assert_copies_agree(fleet)

    stepwise, observations = fleet_with(faults, model=model)
    stepwise.run(observations.during(0, FIRST))
    for row in range(STEPS):
        one = stepwise.run(observations.during(stepwise.step, stepwise.step + 1))
        assert stepwise.communication == [log.iloc[row].to_dict()]
        np.testing.assert_allclose(one.errors.knots_mw[0], found.errors.knots_mw[row], atol=1e-6)


def test_no_masked_sum_is_begun_in_a_late_step(monkeypatch):
    fleet, observations = fleet_with({"delay_seconds": 1, "deadline_seconds": 19}, model="private")
    fleet.run(observations.during(0, FIRST))
    monkeypatch.setattr(fleet.network.transport, "exchange", None)
    assert fleet.run(observations.during(FIRST, FIRST + STEPS)).degraded.all()


@pytest.mark.parametrize("model", ["refined", "paper"])
def test_an_average_that_stops_early_is_used_and_leaves_all_copies_alike(model):
    given = {"model": model, "consensus": "average"}
    exact, needed, _ = walk({"delay_seconds": 1}, **given)
    faults = {"delay_seconds": 1, "deadline_seconds": 0.6 * needed.seconds.median()}
    found, log, fleet = walk(faults, **given)
    assert not log.finished[1:].any()
    assert not found.degraded.any()
    assert (log.needed_seconds == needed.seconds).all()
    assert (log.seconds == log.rounds).all()
    assert 1e-9 < np.abs(found.pool.forecast_mw / exact.pool.forecast_mw - 1).max() < 0.1
    assert_copies_agree(fleet)


def test_without_a_clock_the_settings_are_written_as_ever():
    assert list(Faults().model_dump()) == [
        *("seed", "message_loss", "outages", "outage_share", "outage_hours")
    ]


def test_a_delay_of_a_link_that_does_not_exist_is_refused():
    with pytest.raises(digmm.InputError, match="link_delays names the link"):
        fleet_with({"link_delays": [(A, C, 1)]})


@pytest.mark.slow
def test_a_run_and_a_backtest_write_the_same_table_and_cost(tmp_path):
    faults = "faults = { delay_seconds = 1, jitter_seconds = 1, deadline_seconds = 18 }"
    path = write_scenario(tmp_path, sites=5, hours=30, scheme=faults)
    run = digmm.run_scenario(path, out=tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "communication.csv")
    assert list(table)[:6] == ["time", "rounds", "messages", "bytes", "seconds", "finished"]
    assert 0 < table.finished.sum() < len(table)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("The faults add", "mean load on", "When each MP was"))

    wind, scheme = run._study.wind, run._study.settings.model_dump(exclude_defaults=True)
    walked = digmm.backtest(wind, **scheme)
    pd.testing.assert_frame_equal(walked.communication[:30], run.communication)
    sound = digmm.backtest(wind, **scheme | {"faults": {}})
    assert sound.communication is None
    assert sound.summary["fingerprint"] != walked.summary["fingerprint"]
    extra = walked.summary["pool"]["cost"] - sound.summary["pool"]["cost"]
    assert walked.summary["cost_of_faults"]["pool"]["extra_cost"] == pytest.approx(extra)


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"gate": "11:00"}, {"owners": "each", "lead_hours": 24}])
def test_a_saved_scheme_goes_on_with_the_same_clock(given, tmp_path):
    wind = digmm.synthetic_wind(4, 200)
    faults = {"delay_seconds": 1, "bits_per_second": 1e4, "message_loss": 0.2}
    faults |= {"deadline_seconds": 40 if "owners" in given else 25, "outage_share": 0.2}
    whole, cut = (
        digmm.Scheme(wind.rating_mw, history_hours=48, faults=faults, **given) for _ in range(2)
    )
    expected = whole.run(wind.forecast_mw, wind.actual_mw).at(slice(-50, None))
    assert 0 < expected.degraded.mean() < 1
    cut.run(wind.forecast_mw, wind.actual_mw, until=expected.hours[0])
    cut.save(tmp_path / "state.digmm")
    cut = digmm.Scheme.load(tmp_path / "state.digmm")
    found = cut.run(wind.forecast_mw, wind.actual_mw)
    assert cut.traffic == whole.traffic
    assert (found.degraded == expected.degraded).all()
    np.testing.assert_allclose(found.errors.knots_mw, expected.errors.knots_mw, atol=1e-6)
