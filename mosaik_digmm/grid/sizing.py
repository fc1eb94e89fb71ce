"""The largest factor on some DWGs that keeps to a risk, or to a budget of curtailed energy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.curtailment import TOLERATED_WORSENING, curtailed_mw
from mosaik_digmm.grid.model import GridModel, worst_of

_RESOLUTION = 1e-3
_NEAR_ENOUGH = 0.97  # of the risk
_INTERPOLATIONS = 6
_SMALLEST_MW, _LARGEST_MW = 1e-3, 1e9
# A pilot on every so many steps, which meets all times of day, finds a factor just too large.
_PILOT_STRIDE, _PILOT_CASES, _PILOT_RESOLUTION, _PILOT_EXCESS = 13, 3000, 0.03, 1.3


@dataclass(frozen=True)
class Target:
    """The `share` of steps that may break a limit; with a curtailment `rule`, of energy cut."""

    share: float
    rule: str | None = None


class Size(NamedTuple):
    """A factor, the shares of steps and energy that it loses, and the limit that binds, or -1."""

    factor: float
    risk: float
    curtailed_share: float | None
    limit: int


def scaled(cases: Cases, sites: np.ndarray, factor: float) -> Cases:
    factors = np.where(sites, factor, 1.0)
    return cases._replace(infeed_mw=cases.infeed_mw * factors, rating_mw=cases.rating_mw * factors)


def allowances(grid: GridModel, cases: Cases, sites: np.ndarray) -> sparse.csr_array:
    """What (case, limit) is broken without `sites`. Sparse, since that is little."""
    parts = []
    for block in grid.blocks(cases.size):
        parts.append(grid.allowance(scaled(cases.take(block), sites, 0), sites))
        if np.isnan(parts[-1]).any():
            raise InputError(
                "Without any new wind the power flow diverges, or its controls do not settle. "
                "Lower the load, or widen control.tap_band_pu."
            )
        parts[-1] = sparse.csr_array(parts[-1])
    return sparse.vstack(parts, "csr")


class Sizing:
    """Scales the `sites` in `cases`. Of a limit broken without them, only a worsening counts."""

    def __init__(
        self,
        grid: GridModel,
        cases: Cases,
        sites: np.ndarray,
        allowance: sparse.csr_array | None = None,
    ) -> None:
        self._grid, self._cases, self._sites = grid, cases, sites
        self._allowance = allowances(grid, cases, sites) if allowance is None else allowance
        self._total_mw = cases.rating_mw[:, sites].sum(axis=1).max()

    def _failures(
        self, factor: float, rows: np.ndarray, slack: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of `rows` that fail, and the limit that each breaks most; -1 if it diverges."""
        grid, failed, limits = self._grid, [rows[:0]], [rows[:0]]
        for block in grid.blocks(len(rows)):
            cases = scaled(self._cases.take(rows[block]), self._sites, factor)
            excess = grid.limits.margins(grid.flow.solve(cases))
            if self._allowance.nnz:
                allowed = self._allowance[rows[block]].tocoo()
                excess[allowed.row, allowed.col] -= allowed.data + slack
            most, limit = worst_of(excess)
            failed.append(rows[block][most > 0])
            limits.append(limit[most > 0])
        return np.concatenate(failed), np.concatenate(limits)

    def largest(self, target: Target, start: float = 1.0) -> Size:
        if self._cases.size < _PILOT_CASES:
            return self._search(target, start, 2.0, _RESOLUTION)
        some = slice(None, None, _PILOT_STRIDE)
        pilot = Sizing(self._grid, self._cases.take(some), self._sites, self._allowance[some])
        looser = Target(min(target.share * _PILOT_EXCESS, (1 + target.share) / 2), target.rule)
        guess = pilot._search(looser, start, 1.5, _PILOT_RESOLUTION).factor
        return self._search(target, guess * (1 + _PILOT_RESOLUTION) or start, 1.2, _RESOLUTION)

    def _search(self, target: Target, factor: float, stride: float, resolution: float) -> Size:
        """Bisect. A case that holds at some factor is not tried at smaller ones."""
        every = rows = np.arange(self._cases.size)
        fitting, fails, limits = self._try(0.0, every[:0], target)[0], np.inf, np.array([-1])
        nothing, has_taps = fitting, len(self._grid.flow.taps.trafos) > 0
        too_much, interpolations = 1.0, _INTERPOLATIONS
        while fails * self._total_mw > _SMALLEST_MW:
            tried, fits, failed, broken = self._try(factor, rows, target)
            if fits:
                fitting = tried
            else:
                fails, limits, rows, too_much = factor, broken, failed, tried.curtailed_share or 0.0
            # Where DWGs are often at full power, the risk leaps within the usual resolution.
            is_steep = not target.rule and fitting.risk < _NEAR_ENOUGH * target.share
            if fitting.factor >= fails * (1 - (resolution**2 if is_steep else resolution)):
                if not has_taps:
                    break
                # More wind can move a tap and so mend a case that fails with less.
                fitting, fits, failed, broken = self._try(fitting.factor, every, target)
                if fits:
                    break
                fails, limits, rows = fitting.factor, broken, np.union1d(rows, failed)
                too_much = fitting.curtailed_share or 0.0
                fitting, stride = nothing, 1 + 8 * resolution
            if fitting.factor * self._total_mw > _LARGEST_MW:
                raise InputError(
                    "No rating breaks a limit: the DWGs are at the slack bus, or too seldom "
                    "running for this risk. Check the buses, or lower the risk."
                )
            if fitting.factor and fails < np.inf:
                factor = (fitting.factor + fails) / 2
                if target.rule and (interpolations := interpolations - 1) >= 0:
                    # Energy is smooth in the factor. Aim just beyond, to close the bracket.
                    shares = np.sqrt([target.share, fitting.curtailed_share or 0.0, too_much])
                    root = np.interp(shares[0], shares[1:], (fitting.factor, fails))
                    factor = float(root) * (1 + (0.45 if fits else -0.45) * resolution)
                    factor = (
                        factor if fitting.factor < factor < fails else (fitting.factor + fails) / 2
                    )
            else:
                factor = fitting.factor * stride if fitting.factor else fails / stride
                stride = min(stride**2, 3.0)
        return fitting._replace(limit=int(np.bincount(limits + 1).argmax() - 1))

    def _try(
        self, factor: float, rows: np.ndarray, target: Target
    ) -> tuple[Size, bool, np.ndarray, np.ndarray]:
        """What `factor` loses in `rows`, whether that meets the target, and `_failures`."""
        failed, limits = self._failures(factor, rows, TOLERATED_WORSENING if target.rule else 0.0)
        risk, cut_share = len(failed) / self._cases.size, None
        if target.rule:
            cases = scaled(self._cases.take(failed), self._sites, factor)
            available_mw = factor * self._cases.infeed_mw[:, self._sites].sum()
            cut_mw = curtailed_mw(self._grid, cases, target.rule, self._sites).sum()
            cut_share = float(cut_mw / (available_mw or np.inf))
        fits = (risk if cut_share is None else cut_share) <= target.share
        return Size(factor, risk, cut_share, -1), fits, failed, limits
