"""The inputs that a simulator gets within one step, and their means over it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from mosaik_api_v3.types import InputData

from mosaik_digmm.errors import InputError, warn
from mosaik_digmm.simulators.pace import Pace
from mosaik_digmm.simulators.ports import Port, by_port, merged


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and math.isnan(value))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not is_missing(value)


def as_number(value: Any, sid: str, eid: str, attr: str) -> float:
    """An input as a float, with NaN for None."""
    try:
        return math.nan if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{sid}.{eid}: the input '{attr}' is {value!r}. Give a number, or None."
        ) from None


def only_source(sources: Collection[str], sid: str, eid: str, attr: str) -> str | None:
    if len(sources) > 1:
        raise InputError(
            f"{sid}.{eid}: the input '{attr}' has several sources ({', '.join(sources)}). "
            "Connect one."
        )
    return next(iter(sources), None)


@dataclass(frozen=True)
class Tally:
    """The numbers at one port, weighted by the ticks for which each held."""

    total: float = 0.0
    ticks: int = 0
    lowest: float = math.inf
    highest: float = -math.inf

    def plus(self, value: Any, ticks: int) -> "Tally":
        if not _is_number(value):
            return self
        extremes = min(self.lowest, value), max(self.highest, value)
        return Tally(self.total + value * ticks, self.ticks + ticks, *extremes)

    @property
    def mean(self) -> float:
        return self.lowest if self.lowest == self.highest else self.total / self.ticks


class StepInputs:
    """The `latest` inputs count until the step ends, so a mean is final with the last.

    The attributes in `held` count until their next value, even if they come as events.
    """

    def __init__(self, sid: str, pace: Pace, held: Collection[str]) -> None:
        self.sid, self.pace, self._held = sid, pace, held
        self.latest: InputData = {}
        self._earlier: dict[Port, Tally] = {}
        self._flagged: set[tuple[str, str]] = set()
        self._since = 0

    def take(self, inputs: InputData) -> None:
        if self.pace.opens:
            self.latest = {
                eid: {attr: by_source for attr, by_source in attrs.items() if attr in self._held}
                for eid, attrs in self.latest.items()
            }
            self._earlier, self._flagged = {}, set()
        elif ticks := self.pace.time - self._since:
            for port, value in by_port(self.latest):
                if _is_number(value):
                    self._earlier[port] = self._earlier.get(port, Tally()).plus(value, ticks)
        self.latest, self._since = merged(self.latest, inputs), self.pace.time

    def tally(self, eid: str, attr: str, source: str) -> Tally | None:
        """None if no number came before the latest value in this step."""
        earlier = self._earlier.get((eid, attr, source))
        if earlier is None:
            return None
        return earlier.plus(self.latest[eid][attr][source], self.pace.end - self._since)

    def connected(self, eid: str, attr: str) -> bool:
        return attr in self.latest.get(eid, ())

    def source(self, eid: str, attr: str) -> str | None:
        return only_source(self.latest.get(eid, {}).get(attr, ()), self.sid, eid, attr)

    def value(self, eid: str, attr: str) -> Any:
        """The latest input, or None where it is missing or not connected."""
        source = self.source(eid, attr)
        value = source and self.latest[eid][attr][source]
        return None if is_missing(value) else value

    def values(self, eids: Collection[str], attr: str) -> list[Any]:
        return [self.value(eid, attr) for eid in eids]

    def numbers(self, eids: Sequence[str], attr: str) -> list[float]:
        """The latest inputs as floats, with NaN for None."""
        return [as_number(self.value(eid, attr), self.sid, eid, attr) for eid in eids]

    def means(self, eids: Sequence[str], attr: str) -> list[float]:
        """Their means over the step. Missing values do not count."""
        numbers = self.numbers(eids, attr)
        if not self._earlier:
            return numbers
        tallies = (self._only_tally(eid, attr) for eid in eids)
        return [t.mean if t else number for t, number in zip(tallies, numbers, strict=True)]

    def mean_by_source(self, eid: str, attr: str) -> dict[str, float]:
        """For an input that may have several sources. A missing value is NaN."""
        found = {}
        for source, value in self.latest.get(eid, {}).get(attr, {}).items():
            tally = self.tally(eid, attr, source)
            found[source] = tally.mean if tally else as_number(value, self.sid, eid, attr)
        return found

    def flags(self, eids: Sequence[str], attr: str) -> np.ndarray:
        """Whether any input of the step so far was true or above 0. Ask with every input."""
        given = zip(eids, self.numbers(eids, attr), strict=True)
        self._flagged |= {(eid, attr) for eid, number in given if number > 0}
        return np.array([(eid, attr) in self._flagged for eid in eids], dtype=bool)

    def varies(self, eid: str, attr: str) -> bool:
        tally = self._only_tally(eid, attr)
        return tally is not None and tally.lowest < tally.highest

    def _only_tally(self, eid: str, attr: str) -> Tally | None:
        source = self.source(eid, attr)
        return self.tally(eid, attr, source) if source else None


class LookAhead:
    """An input with the list of its coming values, which are a step of their source apart.

    mosaik does not tell that step, but the list moves on by one entry in each.
    """

    def __init__(self, inputs: StepInputs, eid: str, attr: str, ahead_attr: str) -> None:
        self._inputs, self._eid, self._attr, self._ahead_attr = inputs, eid, attr, ahead_attr
        self._coming: np.ndarray | None = None
        self._moved_at, self._spacing = 0, math.inf

    @property
    def given(self) -> bool:
        return self._coming is not None

    def check_connections(self) -> None:
        inputs, eid = self._inputs, self._eid
        if inputs.connected(eid, self._ahead_attr) and not inputs.connected(eid, self._attr):
            raise InputError(
                f"{inputs.sid}.{eid}: '{self._ahead_attr}' goes on from '{self._attr}'. "
                "Connect both."
            )

    def watch(self) -> None:
        """Call this with every input."""
        pace, before = self._inputs.pace, self._coming
        self._coming = coming = self._read()
        if before is None or coming is None:
            self._moved_at = pace.time
        elif before.tobytes() != coming.tobytes():
            gap, self._moved_at = pace.time - self._moved_at, pace.time
            hour = pace.ticks * pace.per_hour
            is_coarser, was_known = pace.ticks < gap <= hour, self._spacing <= hour
            if is_coarser and not was_known:
                warn(
                    f"{self._inputs.sid}.{self._eid}: '{self._ahead_attr}' moves on every "
                    f"{gap * pace.tick_seconds / 60:g} minutes, so from now on each entry is held "
                    f"that long. Until now it stood for {pace.step_minutes}: to avoid that, start "
                    f"its source with step_minutes={pace.step_minutes}."
                )
            self._spacing = min(self._spacing, gap)

    def _read(self) -> np.ndarray | None:
        value = self._inputs.value(self._eid, self._ahead_attr)
        try:
            return None if value is None else np.array(value[:], dtype=float).reshape(len(value))
        except (IndexError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{self._inputs.sid}.{self._eid}: the input '{self._ahead_attr}' is {value!r}. "
                "Give a list of numbers."
            ) from None

    def series(self) -> np.ndarray:
        """The means over this step and the coming ones, as far as the list reaches."""
        inputs, pace = self._inputs, self._inputs.pace
        mean = inputs.means([self._eid], self._attr)
        if self._coming is None:
            return np.array(mean)
        if self._spacing == pace.ticks or self._spacing > pace.ticks * pace.per_hour:
            return np.append(mean, self._coming)
        spacing = int(self._spacing)
        grain = math.gcd(spacing, pace.ticks)
        entries = np.append(inputs.numbers([self._eid], self._attr), self._coming)
        fine = entries.repeat(spacing // grain)
        ticks = pace.time - pace.time % spacing + grain * np.arange(len(fine))
        steps = ticks // pace.ticks - pace.step
        known = (steps >= 0) & ~np.isnan(fine)
        totals = np.bincount(steps[known], fine[known], steps[-1] + 1)
        counts = np.bincount(steps[known], minlength=steps[-1] + 1)
        series = np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)
        if pace.closes:
            series[0] = mean[0]
        return series
