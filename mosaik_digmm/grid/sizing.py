"""The largest factor on some DWGs that keeps to a risk, or to a budget of curtailed energy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.curtailment import curtailed_mw
from mosaik_digmm.grid.limits import COLLAPSE, UNSETTLED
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
    """A factor, the shares of steps and energy that it loses, and the limit that binds.

    That is COLLAPSE or UNSETTLED where the cases that fail have no power flow.
    """

    factor: float
    risk: float
    curtailed_share: float | None
    limit: int


class _Trial(NamedTuple):
    """A size, whether it meets the target, and the cases that fail."""

    size: Size
    fits: bool
    failed: np.ndarray


def scaled(cases: Cases, sites: np.ndarray, factor: float) -> Cases:
    factors = np.where(sites, factor, 1.0)
    return cases._replace(infeed_mw=cases.infeed_mw * factors, rating_mw=cases.rating_mw * factors)


def _allowances(grid: GridModel, cases: Cases, sites: np.ndarray) -> sparse.csr_array:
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
        self.grid, self.cases, self.sites = grid, cases, sites
        self.allowance = _allowances(grid, cases, sites) if allowance is None else allowance
        self.total_mw = cases.rating_mw[:, sites].sum(axis=1).max()

    def on(self, grid: GridModel) -> "Sizing":
        """The same on a feeder that differs only in its limits, or in where the sites are."""
        return Sizing(grid, self.cases, self.sites, self.allowance)

    def _failures(self, factor: float, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of `rows` that fail, and the limit that each breaks most, or why it has no flow."""
        grid, failed, limits = self.grid, [rows[:0]], [rows[:0]]
        for block in grid.blocks(len(rows)):
            cases = scaled(self.cases.take(rows[block]), self.sites, factor)
            flows = grid.flow.solve(cases)
            excess = grid.limits.margins(flows)
            if self.allowance.nnz:
                allowed = self.allowance[rows[block]].tocoo()
                excess[allowed.row, allowed.col] -= allowed.data
            most, limit = worst_of(excess)
            limit[flows.unsettled] = UNSETTLED
            failed.append(rows[block][most > 0])
            limits.append(limit[most > 0])
        return np.concatenate(failed), np.concatenate(limits)

    def largest(self, target: Target, start: float = 1.0) -> Size:
        if self.cases.size < _PILOT_CASES:
            return self._search(target, start, 2.0, _RESOLUTION)
        some = slice(None, None, _PILOT_STRIDE)
        pilot = Sizing(self.grid, self.cases.take(some), self.sites, self.allowance[some])
        looser = Target(min(target.share * _PILOT_EXCESS, (1 + target.share) / 2), target.rule)
        guess = pilot._search(looser, start, 1.5, _PILOT_RESOLUTION).factor
        return self._search(target, guess * (1 + _PILOT_RESOLUTION) or start, 1.2, _RESOLUTION)

    def _search(self, target: Target, factor: float, stride: float, resolution: float) -> Size:
        """Bisect. A case that holds at some factor is not tried at smaller ones."""
        every = np.arange(self.cases.size)
        nothing = self._try(0.0, every[:0], target)
        low, high = nothing, _Trial(Size(np.inf, 1.0, 1.0, -1), False, every)
        interpolations = _INTERPOLATIONS if target.rule else 0
        while high.size.factor * self.total_mw > _SMALLEST_MW:
            tried = self._try(factor, high.failed, target)
            low, high = (tried, high) if tried.fits else (low, tried)
            if _is_closed(low.size, high.size, target, resolution):
                if not len(self.grid.flow.taps.trafos):
                    break
                # More wind can move a tap and so mend a case that fails with less.
                if (low := self._try(low.size.factor, every, target)).fits:
                    break
                high = low._replace(failed=np.union1d(high.failed, low.failed))
                low, tried, stride = nothing, high, 1 + 8 * resolution
            if low.size.factor * self.total_mw > _LARGEST_MW:
                raise InputError(
                    "No rating breaks a limit: the DWGs are at the slack bus, or too seldom "
                    "running for this risk. Check the buses, or lower the risk."
                )
            least, most = low.size.factor, high.size.factor
            if not least or most == np.inf:
                factor, stride = least * stride or most / stride, min(stride**2, 3.0)
            elif (interpolations := interpolations - 1) >= 0:
                # Aim just beyond, to close the bracket.
                nudge = (0.45 if tried.fits else -0.45) * resolution
                factor = _interpolated(low.size, high.size, target.share, nudge)
            else:
                factor = (least + most) / 2
        return low.size._replace(limit=high.size.limit)

    def _try(self, factor: float, rows: np.ndarray, target: Target) -> _Trial:
        """What `factor` loses in `rows`, with the limit that it most often breaks worst."""
        failed, limits = self._failures(factor, rows)
        risk, cut_share = len(failed) / self.cases.size, None
        if target.rule:
            cases = scaled(self.cases.take(failed), self.sites, factor)
            available_mw = factor * self.cases.infeed_mw[:, self.sites].sum()
            cut_mw = curtailed_mw(self.grid, cases, target.rule, self.sites).sum()
            cut_share = float(cut_mw / (available_mw or np.inf))
        fits = (risk if cut_share is None else cut_share) <= target.share
        broken, counts = np.unique(limits, return_counts=True)
        limit = int(broken[counts.argmax()]) if len(failed) else COLLAPSE
        return _Trial(Size(factor, risk, cut_share, limit), fits, failed)


def _is_closed(low: Size, high: Size, target: Target, resolution: float) -> bool:
    # Where DWGs are often at full power, the risk leaps within the usual resolution.
    is_steep = not target.rule and low.risk < _NEAR_ENOUGH * target.share
    return low.factor >= high.factor * (1 - (resolution**2 if is_steep else resolution))


def _interpolated(low: Size, high: Size, share: float, nudge: float) -> float:
    """The root of the curtailed share is nearly linear in the factor."""
    roots = np.sqrt([low.curtailed_share or 0.0, high.curtailed_share or 0.0])
    factor = float(np.interp(np.sqrt(share), roots, (low.factor, high.factor))) * (1 + nudge)
    return factor if low.factor < factor < high.factor else (low.factor + high.factor) / 2
