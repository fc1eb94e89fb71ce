"""The interval against simulated runs of misses, whose true rate is known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import norm, poisson

from mosaik_digmm.reserve.reliability import could_be_exceeded, judge_reliability


def clustered_misses(rng, steps, sites, share, memory_steps):
    """Each cell misses with probability `share`, on weather that lasts and that sites share."""
    keep, warm_up = np.exp(-1 / memory_steps), 5 * memory_steps
    shocks = rng.standard_normal((steps + warm_up, sites + 1))
    weather = lfilter([np.sqrt(1 - keep**2)], [1, -keep], shocks, axis=0)[warm_up:]
    return np.sqrt(0.6) * weather[:, :1] + np.sqrt(0.4) * weather[:, 1:] < norm.ppf(share)


def judged(missed, share, per_hour=1):
    return judge_reliability(
        missed, np.ones_like(missed), np.full(len(missed), 1 - share), per_hour
    )


@pytest.mark.parametrize(
    ("hours", "per_hour", "sites", "share", "memory_hours"),
    [
        (4000, 1, 4, 0.025, 12),
        (4000, 1, 1, 0.001, 12),  # most have no miss at all
        (720, 1, 10, 0.01, 12),
        (720, 4, 3, 0.025, 8),
        (200, 1, 4, 0.025, 24),
    ],
)
def test_the_interval_holds_the_true_ratio(hours, per_hour, sites, share, memory_hours):
    rng, size = np.random.default_rng(0), (hours * per_hour, sites, share, memory_hours * per_hour)
    found = [judged(clustered_misses(rng, *size), share, per_hour) for _ in range(400)]
    low, high, misses = (
        np.array([one[key] for one in found]) for key in ("ratio_low", "ratio_high", "misses")
    )
    assert np.mean((low <= 1) & (high >= 1)) >= 0.94
    assert np.mean(low > 1) <= 0.035
    # Were the misses taken as independent, the interval would fail.
    fewest, most = poisson.interval(0.95, hours * per_hour * sites * share)
    assert np.mean((fewest <= misses) & (misses <= most)) < 0.9


def test_with_many_independent_misses_it_is_about_the_textbook_interval():
    found = judged(np.random.default_rng(0).random((50_000, 1)) < 0.025, 0.025)
    width = 2 * 1.96 * np.sqrt(found["misses"]) / 1250
    assert found["ratio_high"] - found["ratio_low"] == pytest.approx(width, rel=0.15)


@pytest.mark.parametrize(
    ("hours", "true_share", "verdict"),
    [(17_000, 0.025, "kept"), (8000, 0.05, "broken"), (300, 0.025, "too short to tell")],
)
def test_the_three_verdicts(hours, true_share, verdict):
    rng = np.random.default_rng(0)
    found = [judged(clustered_misses(rng, hours, 4, true_share, 8), 0.025) for _ in range(20)]
    assert [one["verdict"] for one in found].count(verdict) >= 18


def test_no_miss_is_evidence_only_in_a_long_run():
    verdicts = [judged(np.zeros((hours, 2), bool), 0.01)["verdict"] for hours in (24, 500, 5000)]
    assert verdicts == ["too short to tell", "too short to tell", "kept"]


def test_one_long_run_of_misses_does_not_break_the_promise():
    missed = np.zeros((1000, 4), bool)
    missed[500:530] = True
    found = judged(missed, 0.01)
    assert (found["ratio"], found["verdict"]) == (pytest.approx(3), "too short to tell")


def test_each_step_is_held_to_its_own_level():
    missed, possible = np.array([[[1], [0], [1], [1]], [[1], [1], [1], [0]]], bool)
    found = judge_reliability(missed, possible, np.array([0.9, 0.7, 0.0, 0.5]))
    assert (found["possible_steps"], found["misses"]) == (2, 1)
    assert found["promised_misses"] == pytest.approx(0.4)
    nothing = judge_reliability(missed, np.zeros_like(possible), np.full(4, 0.9))
    assert np.isnan(nothing["ratio"])
    assert nothing["verdict"] == "too short to tell"


def test_a_site_rated_0_cannot_miss():
    assert not could_be_exceeded(np.zeros((2, 1)), np.zeros((2, 1)), np.zeros(1)).any()
