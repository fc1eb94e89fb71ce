"""The largest factor on some DWGs that keeps to a risk, or to a budget of curtailed energy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mosaik_digmm.errors import InputError
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.grid.curtailment import curtailed_mw
from mosaik_digmm.grid.interval import share_interval
from mosaik_digmm.grid.limits import CEILING, COLLAPSE, INTACT, UNSETTLED
from mosaik_digmm.grid.model import Baseline, GridModel, worst_of

_RESOLUTION = 1e-3
_NEAR_ENOUGH = 0.97  # of the risk
_INTERPOLATIONS = 6
_CURTAILED_CANDIDATES = 64  # of the curtailed cases, among which a binding one is sought
_SMALLEST_MW, _LARGEST_MW = 1e-3, 1e9
# A pilot on every so many steps, which meets all times of day, finds a factor just too large.
_PILOT_STRIDE, _PILOT_CASES, _PILOT_RESOLUTION = 13, 3000, 0.03
# So much too large, it mostly brackets the interval's upper end as well.
_PILOT_EXCESS_OF_RISK, _PILOT_EXCESS_OF_BUDGET = 3.5, 1.3
# An interval's end is sought until its factor, or its loss, is known to these shares.
# Energy that is cut grows smoothly, so it can be interpolated from further off.
_END_RESOLUTION, _END_RISK_RESOLUTION, _END_BUDGET_RESOLUTION, _END_TRIALS = 0.02, 0.1, 0.25, 10


@dataclass(frozen=True)
class Target:
    """The `share` of steps that may break a limit; with a curtailment `rule`, of energy cut."""

    share: float
    rule: str | None = None


class BindingCase(NamedTuple):
    """One case, before it is scaled, and the limit that it breaks after which outage."""

    case: Cases
    limit: int
    contingency: int


class Size(NamedTuple):
    """A factor, the shares of steps and energy that it loses, and the limit that binds.

    That is COLLAPSE or UNSETTLED where the cases that fail have no power flow.
    `contingency` is the outage after which it binds. `binding_case` is the next to fail as the
    factor grows, or with a budget one that is curtailed.
    """

    factor: float
    risk: float
    curtailed_share: float | None
    limit: int
    contingency: int = INTACT
    binding_case: BindingCase | None = None

    @property
    def loss(self) -> float:
        return self.risk if self.curtailed_share is None else self.curtailed_share


class _Trial(NamedTuple):
    """A size, whether it meets the target, the cases that fail, and what each loses."""

    size: Size
    fits: bool
    failed: np.ndarray
    lost: np.ndarray


def _allowances(grid: GridModel, cases: Cases, sites: np.ndarray) -> sparse.csr_array:
    """What (case, limit) is broken without `sites`. Sparse, since that is little."""
    parts = []
    for block in grid.blocks(cases.size):
        parts.append(grid.baseline(cases.take(block).scaled(sites, 0)).allowance)
        if np.isnan(parts[-1]).any():
            raise InputError(
                "Without any new wind the power flow diverges, or its controls do not settle. "
                "Lower the load, or widen control.tap_band_pu."
            )
        parts[-1] = sparse.csr_array(parts[-1])
    return sparse.vstack(parts, "csr")


class Sizing:
    """Scales the `sites` in `cases`. Of a limit broken without them, only a worsening counts.

    No factor above `ceiling` is tried.
    """

    def __init__(
        self,
        grid: GridModel,
        cases: Cases,
        sites: np.ndarray,
        allowance: sparse.csr_array | None = None,
        ceiling: float = np.inf,
    ) -> None:
        self.ceiling = ceiling
        self.grid, self.cases, self.sites = grid, cases, sites
        self.allowance = _allowances(grid, cases, sites) if allowance is None else allowance
        self.total_mw = cases.rating_mw[:, sites].sum(axis=1).max()
        self._trials: list[_Trial] = []

    def on(self, grid: GridModel, ceiling: float = np.inf) -> "Sizing":
        """The same on a feeder that differs only in its limits, or in where the sites are."""
        return Sizing(grid, self.cases, self.sites, self.allowance, ceiling)

    def _failures(self, factor: float, rows: np.ndarray) -> np.ndarray:
        """Those of `rows` that fail, the limit that each breaks most, and after which outage."""
        found = [np.zeros((3, 0), int)]
        for block in self.grid.blocks(len(rows)):
            cases = self.cases.take(rows[block]).scaled(self.sites, factor)
            baseline = None
            if self.allowance.nnz and (allowance := self.allowance[rows[block]]).nnz:
                baseline = Baseline(cases.scaled(self.sites, 0), allowance.toarray())
            flows, excess, contingencies = self.grid.check(cases, baseline=baseline)
            most, limit = worst_of(excess)
            limit[flows.unsettled] = UNSETTLED
            contingency = np.where(limit < 0, INTACT, contingencies[range(len(limit)), limit])
            found.append(np.array([rows[block], limit, contingency])[:, most > 0])
        return np.hstack(found)

    def largest(self, target: Target, start: float = 1.0) -> Size:
        self._trials = []
        stride = 2.0
        if self.cases.size >= _PILOT_CASES:
            start, stride = self._guess(target, start), 1.2
        low, high = self._search(target, start, stride, _RESOLUTION)
        if low.size.factor >= self.ceiling:
            return low.size._replace(limit=CEILING, contingency=INTACT)
        return low.size._replace(
            limit=high.size.limit,
            contingency=high.size.contingency,
            binding_case=self._binding_case(target, low, high),
        )

    def _guess(self, target: Target, start: float) -> float:
        """A factor that is a little too large, from a pilot on some of the cases."""
        some = slice(None, None, _PILOT_STRIDE)
        cases, allowance = self.cases.take(some), self.allowance[some]
        pilot = Sizing(self.grid, cases, self.sites, allowance, self.ceiling)
        excess = _PILOT_EXCESS_OF_BUDGET if target.rule else _PILOT_EXCESS_OF_RISK
        looser = Target(min(target.share * excess, (1 + target.share) / 2), target.rule)
        low, _ = pilot._search(looser, start, 1.5, _PILOT_RESOLUTION)
        return low.size.factor * (1 + _PILOT_RESOLUTION) or start

    def _binding_case(self, target: Target, low: _Trial, high: _Trial) -> BindingCase | None:
        """If it can, one that breaks the limit that binds."""
        factor, rows = high.size.factor, np.setdiff1d(high.failed, low.failed)
        if target.rule and len(low.failed):
            factor, rows = low.size.factor, low.failed[:_CURTAILED_CANDIDATES]
        failed, limits, contingencies = self._failures(factor, rows)
        if not len(failed):
            return None
        best = (limits == high.size.limit).argmax()
        case = self.cases.take([failed[best]])
        return BindingCase(case, int(limits[best]), int(contingencies[best]))

    def interval(self, target: Target, found: Size, days: np.ndarray) -> tuple[float, float]:
        """The factors between which another year's answer lies. It follows `largest`.

        They are those at which these cases lose what share_interval allows (Woodruff, 1952).
        `days` numbers each case's day.
        """
        beyond = min((one for one in self._trials if not one.fits), key=_factor)
        lost, whole = np.zeros(self.cases.size), np.ones(self.cases.size)
        lost[beyond.failed] = beyond.lost
        if target.rule:
            whole = self.cases.infeed_mw[:, self.sites].sum(axis=1)
        shares = (min(target.share * by, 0.99) for by in share_interval(lost, whole, days))
        low, high = (self._losing(Target(share, target.rule)) for share in shares)
        return min(low, found.factor), max(high, found.factor)

    def _losing(self, target: Target) -> float:
        """Roughly the factor for another target, from the trials so far and a few more."""
        near = _END_BUDGET_RESOLUTION if target.rule else _END_RISK_RESOLUTION
        for _ in range(_END_TRIALS):
            low = max((t for t in self._trials if t.size.loss <= target.share), key=_factor).size
            above = [one for one in self._trials if one.size.factor > low.factor]
            if not above:
                factor, rows = self._extrapolated(low, target), np.arange(self.cases.size)
                if low.loss > (1 - near) * target.share:
                    break
            else:
                high = min(above, key=_factor)
                factor, rows = _interpolated(low, high.size, target.share, 0), high.failed
                gap = high.size.factor - low.factor
                is_close = gap <= max(_END_RESOLUTION * low.factor, _SMALLEST_MW / self.total_mw)
                ends = np.array([low.loss, high.size.loss])
                if is_close or np.abs(ends / target.share - 1).min() < near:
                    break
            self._try(factor or 1.0, rows, target)
        return factor

    def _extrapolated(self, largest: Size, target: Target) -> float:
        """Along the root of the loss, from the nearest trial that loses clearly less."""
        smaller = [one for one in self._trials if one.size.loss < 0.9 * largest.loss]
        if not smaller:
            return 2 * largest.factor
        before = max(smaller, key=_factor).size
        roots = np.sqrt([before.loss, largest.loss, target.share])
        beyond = (largest.factor - before.factor) * (roots[2] - roots[1]) / (roots[1] - roots[0])
        return largest.factor + min(max(beyond, _END_RESOLUTION * largest.factor), largest.factor)

    def _search(
        self, target: Target, factor: float, stride: float, resolution: float
    ) -> tuple[_Trial, _Trial]:
        """Bisect to a trial that fits, and the next that does not.

        A case that holds at some factor is not tried at smaller ones.
        """
        every = np.arange(self.cases.size)
        nothing = self._try(0.0, every[:0], target)
        low, high = nothing, _Trial(Size(np.inf, 1.0, 1.0, -1), False, every, every)
        interpolations = _INTERPOLATIONS if target.rule else 0
        while high.size.factor * self.total_mw > _SMALLEST_MW:
            tried = self._try(min(factor, self.ceiling), high.failed, target)
            low, high = (tried, high) if tried.fits else (low, tried)
            if low.size.factor >= self.ceiling:
                break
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
        return low, high

    def _try(self, factor: float, rows: np.ndarray, target: Target) -> _Trial:
        """What `factor` loses in `rows`, with the limit that it most often breaks worst."""
        failed, limits, contingencies = self._failures(factor, rows)
        lost, cut_share = np.ones(len(failed)), None
        if target.rule:
            cases = self.cases.take(failed).scaled(self.sites, factor)
            available_mw = factor * self.cases.infeed_mw[:, self.sites].sum()
            lost = curtailed_mw(self.grid, cases, target.rule, self.sites).sum(axis=1)
            cut_share = float(lost.sum() / (available_mw or np.inf))
        limit = _most_frequent(limits, COLLAPSE)
        contingency = _most_frequent(contingencies[limits == limit], INTACT)
        size = Size(factor, len(failed) / self.cases.size, cut_share, limit, contingency)
        self._trials.append(_Trial(size, size.loss <= target.share, failed, lost))
        return self._trials[-1]


def _factor(trial: _Trial) -> float:
    return trial.size.factor


def _most_frequent(values: np.ndarray, otherwise: int) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]) if len(values) else otherwise


def _is_closed(low: Size, high: Size, target: Target, resolution: float) -> bool:
    # Where DWGs are often at full power, the risk leaps within the usual resolution.
    is_steep = not target.rule and low.risk < _NEAR_ENOUGH * target.share
    return low.factor >= high.factor * (1 - (resolution**2 if is_steep else resolution))


def _interpolated(low: Size, high: Size, share: float, nudge: float) -> float:
    """The root of the loss is nearly linear in the factor."""
    roots = np.sqrt([low.loss, high.loss])
    factor = float(np.interp(np.sqrt(share), roots, (low.factor, high.factor))) * (1 + nudge)
    return factor if low.factor < factor < high.factor else (low.factor + high.factor) / 2
