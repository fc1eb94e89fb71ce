"""One block's awards at least expected cost, as a linear programme.

In each direction the reserve is cut into slices, from 0 MW upward. A slice is used with the
probability that the error reaches it, so a MW of it costs a supplier's capacity price plus that
probability times its activation price. The programme gives each slice to suppliers within their
offers. It puts cheap activation in the low slices, as the merit order then does.

The suppliers are the providers and, last, the market outside the feeder.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.errors import RunError
from mosaik_digmm.reserve.rule import largest_need_mw

_SLICES = 16
_TIE_PRICE = 1e-4  # among equal offers, the first in the table wins, and the outside comes last
_NOTHING_MW = 1e-9


class GridBound(NamedTuple):
    """In one direction, `weights` times the providers' awards may be at most `most`."""

    direction: int
    weights: np.ndarray
    most: float
    limit: str


class Solution(NamedTuple):
    """The awards (direction, supplier), and their expected cost (direction,) for the block."""

    award_mw: np.ndarray
    cost: np.ndarray


class Programme:
    """For the pool's `errors` (step,) in a block, of which it needs `need_mw` (direction,).

    Prices are (direction, step, supplier). Where `shortfall_price` (direction, step) is no NaN,
    more than the need is awarded if it saves more shortfall than it costs.
    """

    def __init__(
        self,
        errors: ErrorDistribution,
        need_mw: np.ndarray,
        offer_mw: np.ndarray,
        capacity_price: np.ndarray,
        activation_price: np.ndarray,
        shortfall_price: np.ndarray,
        step_hours: float,
    ) -> None:
        self._offer_mw = offer_mw
        may_add = ~np.isnan(shortfall_price).any(axis=1)
        edges_mw = np.linspace(0, need_mw, _SLICES + 1, axis=1)
        if may_add.any():
            beyond_mw = np.minimum(offer_mw.sum(axis=1), largest_need_mw(errors).max(1) - need_mw)
            further_mw = np.linspace(0, beyond_mw.clip(min=0) * may_add, _SLICES + 1, axis=1)
            edges_mw = np.hstack([edges_mw, need_mw[:, None] + further_mw[:, 1:]])
        self._widths_mw = np.diff(edges_mw)

        middles_mw = edges_mw[:, :-1] + self._widths_mw / 2
        below = errors[:, None].cdf(middles_mw[:, None] * np.reshape([-1, 1], (2, 1, 1)))
        reached = np.array([below[0], 1 - below[1]])  # (direction, step, slice)
        cost = capacity_price.sum(axis=1)[..., None] + activation_price.swapaxes(1, 2) @ reached
        saved = np.nan_to_num(shortfall_price)[:, None] @ reached
        cost[..., _SLICES:] -= saved[..., _SLICES:]
        self._cost = cost * step_hours  # (direction, supplier, slice)

    def solve(self, bounds: Sequence[GridBound] = ()) -> Solution:
        _, suppliers, slices = shape = self._cost.shape
        least_mw = self._widths_mw * (np.arange(slices) < _SLICES)
        offer_mw = np.column_stack([self._offer_mw, [np.inf, np.inf]])
        lower = np.concatenate([least_mw, np.zeros_like(offer_mw)], axis=None)
        upper = np.concatenate([self._widths_mw, offer_mw], axis=None)
        constraints = [LinearConstraint(_sums(suppliers, slices), lower, upper)]
        for bound in bounds:
            weights = np.zeros(shape)
            weights[bound.direction, :-1] = bound.weights[:, None]
            constraints.append(LinearConstraint(weights.reshape(1, -1), ub=bound.most))
        most_mw = np.full(shape, np.inf)
        most_mw[:, -1, _SLICES:] = 0.0  # the need is all that pays at the outside's prices
        ties = _TIE_PRICE * np.linspace(0, 1, suppliers)[:, None]
        # With no whole numbers this is HiGHS's simplex, at a third of the time that linprog takes.
        found = milp(
            (self._cost + ties).ravel(),
            constraints=constraints,
            bounds=Bounds(0, most_mw.ravel()),
            options={"presolve": False},
        )
        if not found.success:
            raise RunError(f"The awards could not be found: {found.message}")
        sliced_mw = found.x.reshape(shape)
        award_mw = np.minimum(sliced_mw.sum(axis=2), offer_mw)
        award_mw[award_mw < _NOTHING_MW] = 0.0
        return Solution(award_mw, (self._cost * sliced_mw).sum(axis=(1, 2)))


@functools.cache
def _sums(suppliers: int, slices: int) -> sparse.csc_array:
    """The rows that add up each direction's slices, and then each direction's suppliers."""
    by_slice = sparse.kron(np.ones((1, suppliers)), sparse.eye(slices))
    by_supplier = sparse.kron(sparse.eye(suppliers), np.ones((1, slices)))
    rows = [sparse.block_diag([sums, sums]) for sums in (by_slice, by_supplier)]
    return sparse.csc_array(sparse.vstack(rows))
