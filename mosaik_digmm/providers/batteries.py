"""What providers are called for in a step, and what that does to the batteries among them.

Infeed is positive. A provider that is no battery has NaN for its energy and its charge.
"""

import math
from typing import NamedTuple

import numpy as np

from mosaik_digmm._plumbing.kernel import inner, kernel

_HALVINGS = 14
_SLACK_MW = 1e-9


class Batteries(NamedTuple):
    """By provider. `efficiency` is that of one way, and `rating_mw` bounds all power together."""

    energy_mwh: np.ndarray
    target_mwh: np.ndarray
    efficiency: np.ndarray
    rating_mw: np.ndarray
    recharge_mw: np.ndarray


class Response(NamedTuple):
    """The MW (step, draw, provider) that are called, delivered, and fed in to restore a charge."""

    called_mw: np.ndarray
    delivered_mw: np.ndarray
    recharge_mw: np.ndarray


@inner
def _power_to(goal_mwh: float, charge_mwh: float, efficiency: float, step_hours: float) -> float:
    """The infeed that brings the charge to the goal within one step."""
    used_mw = (charge_mwh - goal_mwh) / step_hours
    return used_mw * efficiency if used_mw > 0 else used_mw / efficiency


@inner
def _battery_step(
    batteries: Batteries, at: int, charge_mwh: float, called_mw: float, step_hours: float
) -> tuple[float, float, float]:
    """Return what it delivers, what it trades to restore its charge, and the charge after both.

    The trade is set by the charge at the step's start. The call comes first, and never relies on
    the trade, so either may still be cut for the grid's sake.
    """
    efficiency, rating_mw = batteries.efficiency[at], batteries.rating_mw[at]
    most_mw = min(_power_to(0.0, charge_mwh, efficiency, step_hours), rating_mw)
    full_mwh = batteries.energy_mwh[at]
    least_mw = max(_power_to(full_mwh, charge_mwh, efficiency, step_hours), -rating_mw)
    delivered_mw = min(max(called_mw, least_mw), most_mw)

    wanted_mw = _power_to(batteries.target_mwh[at], charge_mwh, efficiency, step_hours)
    wanted_mw = min(max(wanted_mw, -batteries.recharge_mw[at]), batteries.recharge_mw[at])
    infeed_mw = min(max(delivered_mw + wanted_mw, least_mw), most_mw)
    used_mw = infeed_mw / efficiency if infeed_mw > 0 else infeed_mw * efficiency
    after_mwh = min(max(charge_mwh - used_mw * step_hours, 0.0), full_mwh)
    return delivered_mw, infeed_mw - delivered_mw, after_mwh


def charge_after_mwh(
    batteries: Batteries, charge_mwh: np.ndarray, infeed_mw: np.ndarray, step_hours: float
) -> np.ndarray:
    """All by provider."""
    efficiency = batteries.efficiency
    used_mw = np.where(infeed_mw > 0, infeed_mw / efficiency, infeed_mw * efficiency)
    return np.clip(charge_mwh - used_mw * step_hours, 0.0, batteries.energy_mwh)


@kernel
def _respond(
    batteries: Batteries,
    award_mw: np.ndarray,
    merit_order: np.ndarray,
    error_mw: np.ndarray,
    step_hours: float,
    charge_mwh: np.ndarray,
    has_failed: np.ndarray,
    found: Response,
) -> None:
    count = len(batteries.energy_mwh)
    for step in range(error_mw.shape[0]):
        row = min(step, len(found.called_mw) - 1)
        for draw in range(error_mw.shape[1]):
            error = error_mw[step, draw]
            way, sign = (0, 1.0) if error < 0 else (1, -1.0)
            left_mw = 0.0 if math.isnan(error) else abs(error)
            for at in merit_order[step, way]:
                share_mw = min(left_mw, award_mw[step, way, at])
                left_mw -= share_mw
                if at == count:  # bought outside
                    continue
                called = sign * share_mw + 0.0
                delivered, recharge = called, 0.0
                if not math.isnan(batteries.energy_mwh[at]):
                    delivered, recharge, charge_mwh[draw, at] = _battery_step(
                        batteries, at, charge_mwh[draw, at], called, step_hours
                    )
                    has_failed[way, draw, at] |= abs(called - delivered) > _SLACK_MW
                found.called_mw[row, draw, at] = called
                found.delivered_mw[row, draw, at] = delivered
                found.recharge_mw[row, draw, at] = recharge


@inner
def _failures(
    batteries: Batteries,
    at: int,
    award_mw: float,
    sign: float,
    error_mw: np.ndarray,
    step_hours: float,
    charge_mwh: np.ndarray,
    has_failed: np.ndarray,
) -> int:
    """On how many trajectories one battery has failed after these steps, if it is called first."""
    count = 0
    for draw in range(error_mw.shape[1]):
        charge, failed = charge_mwh[draw, at], has_failed[draw, at]
        for step in range(error_mw.shape[0]):
            called = sign * min(max(-sign * error_mw[step, draw], 0.0), award_mw)
            delivered, _, charge = _battery_step(batteries, at, charge, called, step_hours)
            failed |= abs(called - delivered) > _SLACK_MW
        count += failed
    return count


@kernel
def _largest_award_mw(
    batteries: Batteries,
    at: int,
    offer_mw: float,
    allowed: int,
    sign: float,
    error_mw: np.ndarray,
    step_hours: float,
    charge_mwh: np.ndarray,
    has_failed: np.ndarray,
) -> float:
    low, high, tried = 0.0, offer_mw, offer_mw
    for _ in range(_HALVINGS):
        count = _failures(batteries, at, tried, sign, error_mw, step_hours, charge_mwh, has_failed)
        if count > allowed:
            high = tried
        elif tried == offer_mw:
            return offer_mw
        else:
            low = tried
        tried = (low + high) / 2
    return low


class Charges:
    """The batteries' charge (draw, provider) on each trajectory, and where they have failed."""

    def __init__(
        self, batteries: Batteries, charge_mwh: np.ndarray, draws: int, step_hours: float
    ) -> None:
        self._batteries, self._step_hours = batteries, step_hours
        self.charge_mwh = np.tile(charge_mwh, (draws, 1))
        self._has_failed = np.zeros((2, *self.charge_mwh.shape), bool)

    def advance(self, award_mw: np.ndarray, merit_order: np.ndarray, error_mw: np.ndarray) -> None:
        """Go through steps with these errors (step, draw).

        The awards and their merit order are (step, direction, provider), with the outside last.
        """
        self._run(award_mw, merit_order, error_mw, self.charge_mwh, self._has_failed, 1)

    def response(
        self, award_mw: np.ndarray, merit_order: np.ndarray, error_mw: np.ndarray
    ) -> Response:
        """What would happen in the steps that come next, given as for `advance`."""
        state = self.charge_mwh.copy(), self._has_failed.copy()
        return self._run(award_mw, merit_order, error_mw, *state, len(error_mw))

    def _run(
        self,
        award_mw: np.ndarray,
        merit_order: np.ndarray,
        error_mw: np.ndarray,
        charge_mwh: np.ndarray,
        has_failed: np.ndarray,
        kept_steps: int,
    ) -> Response:
        found = Response(*np.empty((3, kept_steps, *charge_mwh.shape)))
        steps = np.array(award_mw, order="C"), np.array(merit_order, order="C"), error_mw.copy()
        _respond(self._batteries, *steps, self._step_hours, charge_mwh, has_failed, found)
        return found

    def carried_mw(self, offer_mw: np.ndarray, error_mw: np.ndarray, may_fail: int) -> np.ndarray:
        """The part of the offers (direction, provider) that lasts through the next steps.

        A battery may fail on `may_fail` trajectories, or on those on which it already has.
        """
        carried_mw, error_mw = offer_mw.copy(), np.array(error_mw, order="C")
        is_battery = ~np.isnan(self._batteries.energy_mwh)
        for way, at in np.argwhere(is_battery & (offer_mw > 0)).tolist():
            allowed = max(may_fail, self._has_failed[way, :, at].sum())
            given = 1.0 - 2 * way, error_mw, self._step_hours, self.charge_mwh
            carried_mw[way, at] = _largest_award_mw(
                self._batteries, at, offer_mw[way, at], allowed, *given, self._has_failed[way]
            )
        return carried_mw
