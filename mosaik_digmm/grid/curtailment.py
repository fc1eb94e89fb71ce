"""Cutting generation as far as the limits need. docs/method/grid.md states the rules."""

from collections.abc import Callable

import numpy as np

from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.model import GridModel, worst_of

_EFFECTIVE_SHARE = 0.25  # of the best relief per MW, from which on a DWG is cut too
_CONTRIBUTING_SHARE = 0.05  # the same where priorities choose among those that add to the limit
_TRIAL_SHARE = 0.05
_RESOLUTION = 1e-4  # of the power that is cut
_CLOSE_ENOUGH, _NEAR = 1e-5, 0.02  # of a limit
_MAX_TRIALS, _RETURN_BISECTIONS = 30, 12


def curtailed_mw(
    grid: GridModel, cases: Cases, rule: str, sites: np.ndarray | None = None
) -> np.ndarray:
    """The MW (case, site) to cut from all generators, or from the mask `sites`.

    A limit that is broken without them too is only brought back to there.
    """
    sites = grid.is_generator if sites is None else sites
    cut_mw = np.zeros(cases.infeed_mw.shape)
    for block in grid.blocks(cases.size):
        part = cases.take(block)
        flows, margins, _ = grid.check(part)
        has_power = (part.infeed_mw[:, sites] > 0).any(axis=1)
        if len(rows := np.flatnonzero((worst_of(margins)[0] > 0) & has_power)):
            part = part.take(rows)
            cutting = _Cutting(grid, part, sites, margins[rows], flows.taps[rows])
            cut_mw[block][rows] = part.infeed_mw - cutting.kept_mw(rule)
    return cut_mw


class _Cutting:
    def __init__(
        self,
        grid: GridModel,
        cases: Cases,
        sites: np.ndarray,
        margins: np.ndarray,
        taps: np.ndarray,
    ) -> None:
        self._grid, self._cases, self._sites = grid, cases, sites
        self._baseline, self._kept_mw = grid.baseline(cases.idle(sites)), cases.infeed_mw.copy()
        self._before, self._taps = margins, taps
        if self._baseline.allowance.any():
            self._before = grid.check(cases, baseline=self._baseline).shares
        self._excess, self._watched = self._before.copy(), np.zeros(0, int)

    def _solve(
        self, rows: np.ndarray, infeed_mw: np.ndarray, taps: np.ndarray | None = None
    ) -> np.ndarray:
        cases = self._cases.take(rows)._replace(infeed_mw=infeed_mw)
        return self._grid.check(cases, taps, self._baseline.take(rows)).shares

    def kept_mw(self, rule: str) -> np.ndarray:
        # No cut mends a case that diverges without the sites.
        rows = np.flatnonzero(~np.isnan(self._baseline.allowance[:, 0]))
        count, priorities = self._sites.sum(), self._grid.feeder._priorities
        least_share = _CONTRIBUTING_SHARE if rule in ("lifo", "priority") else _EFFECTIVE_SHARE
        for rounds_left in reversed(range(3 * count + 3)):
            most, limit = worst_of(self._excess[rows])
            running = (self._kept_mw[rows] > 0) & self._sites
            if not (open_ := (most > 0) & running.any(axis=1)).any():
                break
            rows, most, limit, cut = rows[open_], most[open_], limit[open_], running[open_]
            if rule == "pro_rata" or not rounds_left or count == 1:
                self._cut(rows, cut, np.full(len(rows), -1), most, np.zeros(len(rows)))
                break
            relief = self._relief(rows, limit) * cut
            best = relief.max(axis=1, keepdims=True)
            cut &= (relief >= least_share * best) | (best <= 0)
            cut &= priorities == np.where(cut, priorities, np.inf).min(axis=1, keepdims=True)
            self._cut(rows, cut, limit, most, (relief * cut * self._kept_mw[rows]).sum(axis=1))
        if rule in ("lifo", "priority"):
            for priority in np.unique(priorities)[::-1]:
                self._give_back(priorities == priority)
        return self._kept_mw

    def _give_back(self, sites: np.ndarray) -> None:
        """A later cut, for another limit, may have made part of these sites' cut needless."""
        cut_mw = self._cases.infeed_mw - self._kept_mw
        rows = np.flatnonzero(cut_mw[:, sites].any(axis=1) & cut_mw[:, ~sites].any(axis=1))
        step_mw = cut_mw[rows] * sites
        for halvings in range(_RETURN_BISECTIONS):
            if not len(rows):
                break
            tried_mw = np.minimum(self._kept_mw[rows] + step_mw, self._cases.infeed_mw[rows])
            holds = worst_of(self._solve(rows, tried_mw))[0] <= 0
            self._kept_mw[rows[holds]] = tried_mw[holds]
            is_open = ~holds | (halvings > 0)  # the first trial gives all back
            rows, step_mw = rows[is_open], step_mw[is_open] / 2

    def _relief(self, rows: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """By how much a MW less at each site (case, site) relieves each case's limit."""
        if (unknown := (limit >= 0) & ~np.isin(limit, self._watched)).any():
            near = np.flatnonzero((self._before > -_NEAR).any(axis=0))
            self._watched = np.unique([*self._watched, *near, *limit[unknown]])
            self._reliefs = self._measured_reliefs()
        if not len(self._watched):
            return np.zeros((len(rows), len(self._sites)))
        return self._reliefs[rows, :, np.searchsorted(self._watched, limit)] * (limit >= 0)[:, None]

    def _measured_reliefs(self) -> np.ndarray:
        """(case, site, watched limit), before any cut. Taps are held, or a step would drown it."""
        available_mw = self._cases.infeed_mw
        reliefs = np.zeros((*available_mw.shape, len(self._watched)), np.float32)
        trial_mw = _TRIAL_SHARE * available_mw.max(axis=1)
        for site in np.flatnonzero(self._sites):
            if len(rows := np.flatnonzero(available_mw[:, site] > 0)):
                infeed_mw = available_mw[rows]
                infeed_mw[:, site] -= trial_mw[rows]
                change = self._before[rows] - self._solve(rows, infeed_mw, self._taps[rows])
                reliefs[rows, site] = np.nan_to_num(change[:, self._watched]) / trial_mw[rows, None]
        return reliefs

    def _cut(
        self,
        rows: np.ndarray,
        cut: np.ndarray,
        limit: np.ndarray,
        most: np.ndarray,
        slope: np.ndarray,
    ) -> None:
        """Scale the DWGs in `cut` until each case's limit holds; for -1, until all do."""
        before_mw = self._kept_mw[rows]

        def excess_at(at: np.ndarray, share: np.ndarray) -> np.ndarray:
            excess = self._solve(rows[at], before_mw[at] * np.where(cut[at], share[:, None], 1))
            own = np.nan_to_num(excess[np.arange(len(at)), limit[at]], nan=np.inf)
            if (limit[at] < 0).any():
                own = np.where(limit[at] < 0, worst_of(excess)[0], own)
            is_best = (own <= 0) | (share == 0)
            self._excess[rows[at[is_best]]] = excess[is_best]
            return own

        self._kept_mw[rows] *= np.where(cut, _largest_share(excess_at, most, slope)[:, None], 1)


def _largest_share(
    excess_at: Callable[[np.ndarray, np.ndarray], np.ndarray], at_one: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """For each case, the share in [0, 1] at which its excess is just below 0; else 0.

    The secant method from a known `slope`, or 0, within a bracket: taps make jumps.
    """
    at = np.arange(len(at_one))
    low, high, has_held = np.zeros(len(at)), np.ones(len(at)), np.zeros(len(at), bool)
    share, excess = high.copy(), at_one
    for trial in range(_MAX_TRIALS):
        with np.errstate(all="ignore"):
            guess = share - (excess + _CLOSE_ENOUGH / 2) / slope
        if trial == 0:
            guess = np.where(slope > 0, guess, 1 - _TRIAL_SHARE)
        inside = (low[at] < guess) & (guess < high[at]) & (trial < 6 or trial % 2 == 0)
        guess = np.where(inside, guess, np.where(has_held[at], (low[at] + high[at]) / 2, 0.0))
        found = excess_at(at, guess)
        holds = found <= 0
        low[at[holds]], high[at[~holds]], has_held[at[holds]] = guess[holds], guess[~holds], True
        with np.errstate(all="ignore"):
            slope = (found - excess) / (guess - share)
        is_close = holds & (found > -_CLOSE_ENOUGH) & (slope > 0)
        open_ = ~is_close & (high[at] - low[at] > np.where(has_held[at], _RESOLUTION, 0))
        at, share, excess, slope = at[open_], guess[open_], found[open_], slope[open_]
        if not len(at):
            break
    return low
