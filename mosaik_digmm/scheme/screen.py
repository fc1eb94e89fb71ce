"""The screen: what a meter or a provider gets wrong, and so must not be learnt.

A step's verdict rests on that step and those before it. So it never looks ahead, and does not
depend on how a run is cut. docs/reference/operation.md lists the tests.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from mosaik_digmm._plumbing.stateful import Stateful
from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.kinds import LARGEST_PER_RATING, LOAD, REVERSE_PER_RATING, SOLAR, Ranges
from mosaik_digmm.common.readings import is_fill_value, is_in_another_unit
from mosaik_digmm.scheme import misfit, runs
from mosaik_digmm.scheme.observations import Observations

_FORECAST_MARGIN_PU, _OUTAGE_SHARE = 0.1, 0.1
_POWER_MARGIN_PU = 0.02
_NAMED_RUNS = 5


class Fault(IntEnum):
    """In a table or a message, its name is written in words."""

    NONE = 0
    # The power of these counts as missing.
    FILL_VALUE = 1
    POWER_IN_ANOTHER_UNIT = 2
    STUCK_VALUE = 3
    ZEROS_AGAINST_THE_FORECAST = 4
    FILL_VALUE_IN_THE_FORECAST = 5
    FORECAST_ABOVE_THE_RATING = 6
    FORECAST_OF_ZEROS = 7
    RATING_LOWERED_WITHOUT_THE_FORECAST = 8
    # The band follows these, but they are not learnt.
    ERRORS_UNLIKE_THE_USUAL_ONES = 9
    # These are learnt.
    FORECAST_OF_THE_DAY_BEFORE = 10
    STUCK_VALUE_THAT_RECURS = 11
    ZEROS_THAT_RECUR = 12
    FORECAST_OF_ZEROS_THAT_RECURS = 13
    POWER_ABOVE_THE_RATING = 14

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


_LEARNT = [str(fault) for fault in Fault if fault > Fault.ERRORS_UNLIKE_THE_USUAL_ONES]
_IS_MISSING = np.array([0 < fault < Fault.ERRORS_UNLIKE_THE_USUAL_ONES for fault in Fault])


def counts_as_missing(faults: np.ndarray) -> np.ndarray:
    return _IS_MISSING[faults]


def _fault_of_runs(found: int) -> Fault:
    """The first that applies is the verdict."""
    recurs = found & runs.RECURS
    if found & runs.STUCK:
        return Fault.STUCK_VALUE_THAT_RECURS if recurs else Fault.STUCK_VALUE
    if found & runs.POWER_ZEROS:
        return Fault.ZEROS_THAT_RECUR if recurs else Fault.ZEROS_AGAINST_THE_FORECAST
    if found & runs.FORECAST_ZEROS:
        return Fault.FORECAST_OF_ZEROS_THAT_RECURS if recurs else Fault.FORECAST_OF_ZEROS
    return Fault.FORECAST_OF_THE_DAY_BEFORE if found & runs.FORECAST_REPEATED else Fault.NONE


_FAULT_OF_RUNS = np.array([_fault_of_runs(found) for found in range(2 * runs.DOUBTED)], np.int8)
_HAS_ZEROS = (
    np.array(
        [found & (runs.POWER_ZEROS | runs.FORECAST_ZEROS) for found in range(2 * runs.DOUBTED)]
    )
    > 0
)


class Findings(NamedTuple):
    """By (site, step): each Fault, and where a forecast of 0 is doubted at its decision.

    The last two are the screen's state after them.
    """

    faults: np.ndarray
    is_doubted: np.ndarray
    runs: np.ndarray
    fit: np.ndarray


class Screen(Stateful):
    """Its state is that after the newest step that is due. Later ones may still be revised."""

    def __init__(self, kind: np.ndarray, ranges: Ranges) -> None:
        self._kind, self._ranges = kind, ranges
        self.runs = np.zeros((len(kind), *runs.STATE_SHAPE))
        self.fit = np.zeros((len(kind), misfit.STATE_SIZE))

    def find(
        self,
        power_mw: np.ndarray,
        forecast_mw: np.ndarray,
        rating_mw: np.ndarray,
        per_hour: int,
        due: slice,
    ) -> Findings:
        """Test (site, step) from `due.start` on, and change nothing. Curtailed power is NaN.

        The steps before lead up to those, and `due` are the ones that become due.
        """
        kind, both_mw = self._kind[:, None], np.array([power_mw, forecast_mw])
        both_mw[np.isinf(both_mw)] = np.nan
        largest_mw = np.where(rating_mw > 0, rating_mw * LARGEST_PER_RATING[kind], np.nan)
        both_pu, state = both_mw / largest_mw, self.runs.copy()
        by_step = _faults_of_single_steps(both_mw, both_pu, rating_mw, kind)
        if by_step is not None:
            both_pu[0][_IS_MISSING[by_step]] = np.nan
        is_solar = self._kind == SOLAR
        found = runs.follow_runs(
            state, both_pu[0], both_pu[1], is_solar, per_hour, due.start, due.stop
        )
        faults = _FAULT_OF_RUNS[found]
        if by_step is not None:
            by_step[:, : due.start] = 0
            faults = np.where(_IS_MISSING[by_step] | (faults == 0), by_step, faults)

        # Runs of zeros have their own rule, and must not count twice.
        rows, fit = slice(due.start, None), self.fit.copy()
        power_pu, forecast_pu = self._ranges.per_unit(both_mw[..., rows], rating_mw[:, rows], kind)
        power_pu[_IS_MISSING[faults[:, rows]] | _HAS_ZEROS[found[:, rows]]] = np.nan
        is_misfit = misfit.follow_fit(fit, power_pu, forecast_pu, per_hour, due.stop - due.start)
        if is_misfit.any():
            is_misfit &= ~_IS_MISSING[faults[:, rows]]
            faults[:, rows][is_misfit] = Fault.ERRORS_UNLIKE_THE_USUAL_ONES
        return Findings(faults, found >= runs.DOUBTED, state, fit)

    def move_on(self, findings: Findings) -> None:
        self.runs, self.fit = findings.runs, findings.fit


def _faults_of_single_steps(
    both_mw: np.ndarray, both_pu: np.ndarray, rating_mw: np.ndarray, kind: np.ndarray
) -> np.ndarray | None:
    """None where, as mostly, all values lie within their range and no rating changes."""
    is_within = not ((both_pu < 0) | (both_pu > 1)).any()
    if is_within and not (rating_mw[:, 1:] < rating_mw[:, :-1]).any():
        return None
    (power_mw, forecast_mw), is_load = both_mw, kind == LOAD
    is_fill, is_forecast_fill = is_fill_value(both_mw, rating_mw, is_load)
    # A forecast that follows an outage falls with the rating, at least half as far.
    rated_mw = np.where(rating_mw > 0, rating_mw, np.nan)
    share_left = rated_mw / _previous(rated_mw)
    stays = forecast_mw > _previous(forecast_mw) * (1 + share_left) / 2
    most_reversed_mw = np.where(is_load, rated_mw * REVERSE_PER_RATING, np.nan)
    reversed_pu = -both_mw / most_reversed_mw
    power_pu, forecast_pu = np.fmax(both_pu, reversed_pu)
    tests = {
        Fault.FILL_VALUE: is_fill,
        Fault.POWER_IN_ANOTHER_UNIT: is_in_another_unit(power_mw, rating_mw, is_load),
        Fault.FILL_VALUE_IN_THE_FORECAST: is_forecast_fill,
        Fault.RATING_LOWERED_WITHOUT_THE_FORECAST: (share_left < 1 - _OUTAGE_SHARE) & stays,
        Fault.FORECAST_ABOVE_THE_RATING: forecast_pu > 1 + _FORECAST_MARGIN_PU * ~is_load,
        Fault.POWER_ABOVE_THE_RATING: power_pu > 1 + _POWER_MARGIN_PU,
    }
    faults = np.zeros(power_mw.shape, np.int8)
    for fault, applies in reversed(tests.items()):  # the first that applies is the verdict
        faults[applies] = fault
    return faults


def _previous(values: np.ndarray) -> np.ndarray:
    previous = np.empty_like(values)
    previous[:, :1], previous[:, 1:] = np.nan, values[:, :-1]
    return previous


def faults_in(given: Observations, kind: np.ndarray, clock: Clock) -> np.ndarray:
    """The Fault of each (step, site), for observations that have their ratings in every step."""
    series = given.unflagged_power_mw.T, given.forecast_mw[..., 0].T, given.rating_mw.T
    return Screen(kind, Ranges()).find(*series, clock.per_hour, slice(0, 0)).faults.T


def fault_table(faults: np.ndarray, times: pd.Index, sites: list[str]) -> pd.DataFrame:
    """A row for each run of one fault at one site, in order of time."""
    padded = np.pad(faults.T, ((0, 0), (1, 1)))
    changes = padded[:, 1:] != padded[:, :-1]
    site, first = np.nonzero(changes[:, :-1] & (faults.T > 0))
    last = np.nonzero(changes[:, 1:] & (faults.T > 0))[1]
    table = pd.DataFrame(
        {
            "site": np.array(sites, dtype=object)[site],
            "first": times[first],
            "last": times[last],
            "steps": last - first + 1,
            "fault": [str(Fault(code)) for code in faults[first, site]],
        }
    )
    return table.sort_values("first", kind="stable", ignore_index=True)


def fault_message(table: pd.DataFrame) -> str:
    """It names the last of the runs in a `fault_table`."""
    named = [
        f"'{site}', {fault}, " + (f"from {first} to {last}" if steps > 1 else f"at {first}")
        for site, first, last, steps, fault in table.tail(_NAMED_RUNS).itertuples(index=False)
    ]
    if len(table) > _NAMED_RUNS:
        named.append(f"and {len(table) - _NAMED_RUNS:,} earlier runs")
    kinds = set(table["fault"])
    remedy = "Check that all are in MW, and correct them or leave them blank."
    if str(Fault.POWER_ABOVE_THE_RATING) in kinds:
        remedy += " Power above a rating is settled, but no reserve covers it: raise the rating."
    if kinds & {
        str(Fault.RATING_LOWERED_WITHOUT_THE_FORECAST),
        str(Fault.FORECAST_ABOVE_THE_RATING),
    }:
        remedy += " When an outage lowers a rating, the forecast must follow."
    if str(Fault.ERRORS_UNLIKE_THE_USUAL_ONES) in kinds:
        remedy += (
            " Unusual errors are named a day or more after they begin: look for a forecast that is "
            "late or stuck, a wrong unit, or meters that are swapped."
        )
    if str(Fault.FILL_VALUE_IN_THE_FORECAST) in kinds:
        remedy += " A fill value is no forecast, so its step gets no reserve."
    if any(kind.startswith("forecast") for kind in kinds):
        remedy += " Reserve is still sized from a suspect forecast."
    learnt = ", ".join(sorted(kinds.intersection(_LEARNT)))
    remedy += f" Only these kinds are learnt: {learnt}." if learnt else " None of them is learnt."
    return f"Suspect values: {'; '.join(named)}. {remedy} If they are right, set screen to false."
