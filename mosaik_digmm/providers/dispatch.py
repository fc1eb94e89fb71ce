"""Awards block by block, and calls step by step. Studies, simulators and bids all use this."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.grid.cases import Cases
from mosaik_digmm.providers.awards import GridBound, Programme, Solution
from mosaik_digmm.providers.batteries import Charges, Response, charge_after_mwh
from mosaik_digmm.providers.provision import NO_CHARGE, Award, Delivery
from mosaik_digmm.providers.table import Offers, Providers
from mosaik_digmm.reserve.rule import ReserveRule, follows_prices, in_bid_steps
from mosaik_digmm.reserve.settlement import price_of

if TYPE_CHECKING:
    from mosaik_digmm.providers.deliverability import Deliverability

_GRID_ROUNDS = 8  # after so many, a direction that still breaks limits is bought outside
_SLACK_MW = 1e-6


class Block(NamedTuple):
    """All that is known of a block when it is decided. Each array is by step.

    `errors` are the pool's as it is held, and `error_mw` (step, draw) their trajectories.
    `need_mw` (direction, step) is what it would hold at the outside's expected `prices` (kind,
    direction, step), before any rounding. With a grid, `cases` has the trajectories' states.
    """

    steps: range
    errors: ErrorDistribution
    error_mw: np.ndarray
    need_mw: np.ndarray
    prices: np.ndarray
    offers: Offers
    cases: Cases | None = None

    @property
    def is_needed(self) -> np.ndarray:
        """Marks the steps that have a distribution."""
        return ~np.isnan(self.need_mw[0])


class _Pending(NamedTuple):
    award: Award
    error_mw: np.ndarray


class Dispatch:
    """Give it the blocks in their order, and each step's error once its block has been awarded.

    It keeps only the steps that a coming decision may not know the outcome of.
    """

    def __init__(
        self,
        providers: Providers,
        rule: ReserveRule,
        clock: Clock,
        grid: "Deliverability | None" = None,
    ) -> None:
        self._rule, self._clock, self._grid = rule, clock, grid
        self._batteries, self._step_hours = providers.batteries, 1 / clock.per_hour
        self._has_batteries = not np.isnan(self._batteries.energy_mwh).all()
        # A MWh from a battery has to be bought back, and one into it has to be sold.
        round_trip = self._batteries.efficiency**2
        self._restoring_price = providers.recharge_price * np.array([1 / round_trip, round_trip])
        self._pending: dict[int, _Pending] = {}
        self._charges_mwh: dict[int, np.ndarray] = {}  # at the end of each step

    def award(self, block: Block) -> tuple[list[Award], Response]:
        """Return each step's award, and how the providers would respond on the trajectories."""
        charges, earlier_steps = self._charges_before(block)
        offers, is_needed = block.offers, block.is_needed
        marginal_price = _with_outside(
            offers.activation_price + self._restoring_price[:, None],
            price_of("activation", block.prices),
        )
        merit_order = np.argsort(marginal_price, axis=2, kind="stable").swapaxes(0, 1)

        def by_step(award_mw: np.ndarray) -> np.ndarray:
            outside_mw = in_bid_steps(award_mw[:, -1:], self._rule)
            return np.hstack([award_mw[:, :-1], outside_mw]) * is_needed[:, None, None]

        def respond(award_mw: np.ndarray) -> Response:
            return charges.response(by_step(award_mw), merit_order, block.error_mw)

        offer_mw = offers.mw[:, is_needed].min(axis=1, initial=offers.mw.max())
        if self._has_batteries:
            may_fail = self._may_fail(block, earlier_steps)
            offer_mw = charges.carried_mw(offer_mw, block.error_mw, may_fail)
        free, chosen, bounds = self._solve(block, offer_mw, marginal_price, respond)

        held_back_mw, limits, cost = _held_back(free, chosen, bounds)
        held_back = held_back_mw, limits, cost / max(is_needed.sum(), 1)
        nothing = _held_back(free, free, [])
        awards = []
        for row, award_mw in enumerate(by_step(chosen.award_mw)):
            prices = offers.capacity_price[:, row], offers.activation_price[:, row]
            lost = held_back if is_needed[row] else nothing
            awards.append(Award(award_mw, merit_order[row], *prices, *lost))
            self.hold(block.steps[row], awards[-1], block.error_mw[row])
        return awards, respond(chosen.award_mw)

    def _solve(
        self,
        block: Block,
        offer_mw: np.ndarray,
        marginal_price: np.ndarray,
        respond: Callable[[np.ndarray], Response],
    ) -> tuple[Solution, Solution, list[GridBound]]:
        """The awards without the grid and with it, and the bounds that it sets."""
        is_needed, need_mw = block.is_needed, np.fmax.reduce(block.need_mw, axis=1, initial=0.0)
        outside_price = price_of("capacity", block.prices)
        capacity_price = _with_outside(block.offers.capacity_price, outside_price)
        # While one of the outside's prices is unknown, no offer can be weighed against it.
        if not is_needed.any() or np.isnan(capacity_price + marginal_price).any():
            all_outside = Solution(np.column_stack([0 * offer_mw, need_mw]), np.zeros(2))
            return all_outside, all_outside, []
        is_cheapest = np.array(follows_prices(self._rule))[:, None]
        shortfall_price = np.where(is_cheapest, price_of("shortfall", block.prices), np.nan)
        programme = Programme(
            block.errors[is_needed],
            need_mw,
            offer_mw,
            capacity_price[:, is_needed],
            marginal_price[:, is_needed],
            shortfall_price[:, is_needed],
            self._step_hours,
        )
        free = chosen = programme.solve()
        bounds: list[GridBound] = []
        if self._grid is None or block.cases is None:
            return free, chosen, bounds
        for rounds in itertools.count():
            more = self._grid.bounds(block.cases, respond(chosen.award_mw), chosen.award_mw[:, :-1])
            if not more:
                break
            if rounds >= _GRID_ROUNDS:
                more = [one._replace(weights=one.weights + 1, most=0.0) for one in more]
            bounds += more
            chosen = programme.solve(bounds)
        return free, chosen, bounds

    def hold(self, step: int, award: Award, error_mw: np.ndarray) -> None:
        """Take a step's award, with the pool's error (draw,) on the trajectories."""
        self._pending[step] = _Pending(award, error_mw)

    def _charges_before(self, block: Block) -> tuple[Charges, int]:
        """From the last charge that the decision knows, through the awards that it has made since.

        Also return the number of those steps.
        """
        due = self._clock.due(block.steps.start)
        known = max((step for step in self._charges_mwh if step <= due), default=None)
        if known is not None:
            self._charges_mwh = {at: mwh for at, mwh in self._charges_mwh.items() if at >= known}
            self._pending = {at: one for at, one in self._pending.items() if at > known}
        charge_mwh = self._batteries.target_mwh if known is None else self._charges_mwh[known]
        charges = Charges(self._batteries, charge_mwh, block.error_mw.shape[1], self._step_hours)
        earlier = [one for step, one in self._pending.items() if step < block.steps.start]
        if earlier and self._has_batteries:
            charges.advance(
                np.array([one.award.award_mw for one in earlier]),
                np.array([one.award.merit_order for one in earlier]),
                np.array([one.error_mw for one in earlier]),
            )
        return charges, len(earlier)

    def _may_fail(self, block: Block, earlier_steps: int) -> int:
        """On how many trajectories. The reliability is that of a period, by default a day."""
        hours = (earlier_steps + len(block.steps)) * self._step_hours
        periods = min(hours / (self._rule.storage_hours or 24), 1)
        # A period's steps lie in the spans of two periods' decisions, and each span may fail.
        share = (1 - self._rule.storage_reliability) * periods / 2
        return int(share * block.error_mw.shape[1] + 1e-9)

    def correct(self, step: int, charge_mwh: np.ndarray) -> None:
        """Take the charges that were measured at the end of a step that has been delivered."""
        self._charges_mwh[step] = np.clip(charge_mwh, 0.0, self._batteries.energy_mwh)

    def deliver(
        self,
        step: int,
        error_mw: float,
        idle: Cases | None = None,
        is_own: np.ndarray | None = None,
    ) -> Delivery:
        """Call on the step's awards. An unknown error calls nobody. A step may be given again.

        Those that `is_own` marks mind their own charge, so only the grid limits their call.
        """
        award = self._pending[step].award
        charge_mwh = self._charges_mwh.get(step - 1, self._batteries.target_mwh)
        charges = Charges(self._batteries, charge_mwh, 1, self._step_hours)
        found = charges.response(
            award.award_mw[None], award.merit_order[None], np.array([[error_mw]])
        )
        called_mw, delivered_mw, recharge_mw = (values[0, 0] for values in found)
        if is_own is not None:
            delivered_mw = np.where(is_own, called_mw, delivered_mw)
            recharge_mw = np.where(is_own, 0.0, recharge_mw)
        is_short = np.abs(called_mw - delivered_mw) > _SLACK_MW
        stopped_by = [NO_CHARGE if short else None for short in is_short]
        if self._grid and idle:
            delivered_mw, recharge_mw, limits = self._grid.within_limits(
                idle, delivered_mw, recharge_mw
            )
            stopped_by = [limit or other for limit, other in zip(limits, stopped_by, strict=True)]
        self._charges_mwh[step] = charge_mwh = charge_after_mwh(
            self._batteries, charge_mwh, delivered_mw + recharge_mw, self._step_hours
        )
        return Delivery(
            called_mw, delivered_mw, recharge_mw, charge_mwh, np.array(stopped_by, object)
        )


def _with_outside(by_provider: np.ndarray, outside: np.ndarray) -> np.ndarray:
    return np.concatenate([by_provider, outside[..., None]], axis=2)


def _held_back(
    free: Solution, chosen: Solution, bounds: list[GridBound]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The MW (direction, provider) that the grid takes from awards, its limit, and the cost."""
    lost_mw = (free.award_mw - chosen.award_mw)[:, :-1]
    limits = np.full(lost_mw.shape, None, object)
    is_held_back = np.zeros(lost_mw.shape, bool)

    def slack(bound: GridBound) -> float:
        return bound.most - bound.weights @ chosen.award_mw[bound.direction, :-1]

    for bound in sorted(bounds, key=slack, reverse=True):  # the tightest has the last word
        is_bound = (bound.weights > 0) & (lost_mw[bound.direction] > _SLACK_MW)
        limits[bound.direction, is_bound] = bound.limit
        is_held_back[bound.direction] |= is_bound
    lost_mw = np.where(is_held_back, lost_mw, 0.0)
    shares = lost_mw / np.maximum(lost_mw.sum(axis=1, keepdims=True), _SLACK_MW)
    return lost_mw, limits, shares * (chosen.cost - free.cost).clip(min=0)[:, None]
