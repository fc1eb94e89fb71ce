"""The scheduler's calendar: where its blocks begin, and what was bid for them at each gate."""

from typing import Any

import numpy as np

from mosaik_digmm.common.clock import Clock
from mosaik_digmm.errors import InputError
from mosaik_digmm.reserve.rule import ReserveRule, block_opens
from mosaik_digmm.simulators.pace import decided_until, stamp

_CHUNK_STEPS = 1024  # time zones are slow to work out step by step


class Blocks:
    def __init__(self, rule: ReserveRule, clock: Clock) -> None:
        self._rule, self._clock = rule, clock
        self._opens: list[bool] = []

    def opens(self, step: int) -> bool:
        while step >= (known := len(self._opens)):
            times = self._clock.times(range(known - 1, known + _CHUNK_STEPS))
            self._opens += block_opens(times, self._rule, self._clock.market_zone)[1:].tolist()
        return self._opens[step]


class DayAheadBids:
    """Needs and bids (direction, holder) and the schedule (holder,) by step, fixed at the gate."""

    def __init__(self, sid: str, clock: Clock) -> None:
        self._sid, self._clock = sid, clock
        self.by_step: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self.day_start: str | None = None
        self.day_mw: np.ndarray | None = None  # the newest whole day's (direction, step, holder)

    def steps_of(self, eid: str, day_ahead: Any, step: int) -> range:
        """The steps that an input is for, if it is on the scheduler's clock."""
        clock, keys = self._clock, {"start", "gate", "step_minutes", "distributions"}
        if not isinstance(day_ahead, dict) or not keys <= day_ahead.keys():
            raise InputError(
                f"{self._sid}.{eid}: the input 'day_ahead' is not what a DWG or the Pool gives at "
                "the gate. Connect their 'day_ahead' for every reserve."
            )
        end = decided_until(clock, step)
        steps = range(end - len(day_ahead["distributions"]), end)
        own = {
            "step_minutes": clock.step_minutes,
            "gate": clock.gate,
            "start": stamp(clock, steps.start),
        }
        for key, value in own.items():
            if day_ahead[key] != value:
                raise InputError(
                    f"{self._sid}.{eid}: 'day_ahead' has the {key} {day_ahead[key]}, where the "
                    f"scheduler expects {value}. Give it the DWGs' step, gate, market_zone and "
                    "start_time."
                )
        return steps

    def place(
        self, steps: range, need_mw: np.ndarray, bids_mw: np.ndarray, sold_mw: np.ndarray
    ) -> None:
        """Keep the needs and the bids (direction, step, holder), and what is sold."""
        clock = self._clock
        for n, step in enumerate(steps):
            self.by_step[step] = need_mw[:, n], bids_mw[:, n], sold_mw[n]
        day = clock.day(steps[-1]).steps
        if day.start >= steps.start:
            self.day_start, self.day_mw = stamp(clock, day.start), bids_mw[:, -len(day) :]
