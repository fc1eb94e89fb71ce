"""What all simulators share: their tables of attributes, time, and checked inputs."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import mosaik_api_v3
import numpy as np
from mosaik_api_v3.types import (
    CreateResult,
    InputData,
    Meta,
    ModelDescription,
    OutputData,
    OutputRequest,
)

from mosaik_digmm.common.distribution import ErrorDistribution
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.simulators.inputs import StepInputs, is_missing
from mosaik_digmm.simulators.mosaik_internals import end_of_run
from mosaik_digmm.simulators.pace import Pace

CALENDAR_PARAMS = ("gate", "market_zone", "start_time")
_NO_NUMBERS = (
    "distribution",
    "day_ahead",
    "communication",
    "inputs",
    "binding_up",
    "binding_down",
    "by_element",
    "bus_inputs",
    "tap_positions",
    "P_limit[MW]",
    "P_scenarios[MW]",
    "bids_up[MW]",
    "bids_down[MW]",
    "bids_start",
)


@dataclass(frozen=True)
class ModelTable:
    """Names with their meanings. They drive META, the checks on inputs, and the docs."""

    params: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    optional_inputs: dict[str, str] = field(default_factory=dict)
    outputs: dict[str, str] = field(default_factory=dict)
    any_inputs: bool = False
    adds_up: bool = False  # whether an input may have several sources
    held: tuple[str, ...] = ()  # the inputs whose events count until the next

    def description(self) -> ModelDescription:
        return {
            "public": True,
            "params": list(self.params),
            "attrs": list(self.inputs | self.optional_inputs | self.outputs),
            "non-trigger": [],
            "any_inputs": self.any_inputs,
        }


def plain(value: float) -> float | None:
    return None if math.isnan(value) else value


def with_fill_value(attr: str, value: Any, fill_value: float | None) -> Any:
    """`value`, with `fill_value` for a missing number, also within a list."""
    if fill_value is None:
        return value
    if isinstance(value, list):
        return [fill_value if is_missing(item) else item for item in value]
    return fill_value if is_missing(value) and attr not in _NO_NUMBERS else value


def stacked(steps: list[ErrorDistribution]) -> ErrorDistribution:
    """Distributions (holder,) as one array (step, holder). They may come on any levels."""
    levels = np.unique(np.concatenate([one.levels for one in steps]))
    fields = {
        name: np.array([getattr(one, name) for one in steps])
        for name in ("forecast_mw", "rating_mw", "lowest_mw", "highest_mw")
    }
    knots_mw = [
        one.knots_mw
        if len(one.levels) == len(levels)
        else [np.interp(levels, one.levels, own_mw) for own_mw in one.knots_mw]
        for one in steps
    ]
    return ErrorDistribution(**fields, knots_mw=np.array(knots_mw), levels=levels)


def no_entity(sid: str, model: str, params: str) -> InputError:
    return InputError(
        f"{sid} has no {model} entity. Create one with {model}({params}), or do not start it."
    )


def not_connected(sid: str, eid: str, attr: str) -> InputError:
    return InputError(
        f"{sid}.{eid}: the input '{attr}' is not connected. Add world.connect(source, entity, "
        f"(..., '{attr}')). A source of events must send its first at time 0."
    )


def started(
    sid: str, time_resolution: float, params: dict[str, Any], own: Sequence[str]
) -> tuple[Pace, float | None, dict[str, Any]]:
    """Check the parameters of `world.start`. Return the pace, the fill value and the `own`."""
    shared = ("step_size", "step_minutes", "fill_value", "same_time_loops")
    fill_value, loops = params.get("fill_value"), params.get("same_time_loops", False)
    if not isinstance(loops, bool):
        raise InputError(f"same_time_loops of {sid} is {loops!r}. Give True or False.")
    pace = Pace(sid, time_resolution, params.get("step_size"), params.get("step_minutes"), loops)
    known = (*own, *shared)
    for name in params:
        if name not in known:
            raise InputError(f"{sid} has no parameter '{name}'. {suggest(name, known)}")
    if not isinstance(fill_value, Real | None):
        raise InputError(
            f"fill_value of {sid} is {fill_value!r}. Give a number, such as 0 or float('nan')."
        )
    rest = {name: value for name, value in params.items() if name not in shared}
    return pace, None if fill_value is None else float(fill_value), rest


class SteppedSimulator(mosaik_api_v3.Simulator):
    """Subclasses give `setup`, `add`, `advance` and `output`.

    It is hybrid: every input wakes it, so that it misses nothing of a faster source.
    """

    MODELS: ClassVar[dict[str, ModelTable]]
    START_PARAMS: ClassVar[tuple[str, ...]]
    EXTRA_METHODS: ClassVar[tuple[str, ...]] = ()

    def __init__(self) -> None:
        models = {name: table.description() for name, table in self.MODELS.items()}
        super().__init__(
            {"type": "hybrid", "models": models, "extra_methods": list(self.EXTRA_METHODS)}
        )
        self.entities: dict[str, list[str]] = {name: [] for name in self.MODELS}

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Meta:
        self.pace, self.fill_value, own = started(sid, time_resolution, params, self.START_PARAMS)
        held = {attr for table in self.MODELS.values() for attr in table.held}
        self.sid, self.inputs = sid, StepInputs(sid, self.pace, held)
        self.setup(**own)
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[CreateResult]:
        created: list[CreateResult] = []
        for _ in range(num):
            name = self.add(model, **params)
            eid = f"{model}-{len(self.entities[model]) if name is None else name}"
            if eid in self.entities[model]:
                raise InputError(f"{self.sid} has '{name}' as a duplicate. Create each site once.")
            self.entities[model].append(eid)
            created.append({"eid": eid, "type": model})
        return created

    def step(self, time: int, inputs: InputData, max_advance: int) -> int:
        if (taken := self.pace.arrive(time, inputs, max_advance)) is not None:
            self.inputs.take(taken)
            self._refuse_wrong_inputs()
            if time == 0 and self.pace.opens:
                self._require_inputs()
                self.until = self._until(max_advance)
                self.begin(float(np.ceil(self.until / self.pace.ticks)))
            self.advance(self.pace.step)
        return self.pace.next_time

    def _until(self, max_advance: int) -> float:
        """With inputs, max_advance ends at the next one, and only mosaik's process knows more."""
        return end_of_run(self) if self.inputs.latest else max_advance

    def get_data(self, outputs: OutputRequest) -> OutputData:
        if self.pace.idles:
            return self.pace.no_news()
        return {
            eid: {a: with_fill_value(a, self.output(eid, a), self.fill_value) for a in attrs}
            for eid, attrs in outputs.items()
        }

    def setup(self) -> None:
        """Take the parameters of `world.start`."""

    def add(self, model: str, *args: Any, **kwargs: Any) -> str | None:
        """Take one entity's parameters; return its name if it has one."""
        return None

    def begin(self, steps: float) -> None:
        """Prepare for a run of `steps`, inf if unknown, once the connections have been checked."""

    def advance(self, step: int) -> None:
        """Act on the step's inputs so far. A further call for the same step revises this one."""
        raise NotImplementedError

    def output(self, eid: str, attr: str) -> Any:
        raise NotImplementedError

    def needed_inputs(self, table: ModelTable) -> set[str]:
        return set(table.inputs)

    def _require_inputs(self) -> None:
        for model, table in self.MODELS.items():
            for eid in self.entities[model]:
                given = self.inputs.latest.get(eid, {})
                if absent := sorted(self.needed_inputs(table) - given.keys()):
                    raise not_connected(self.sid, eid, absent[0])

    def _refuse_wrong_inputs(self) -> None:
        """With every call, as an event may first come at any time."""
        for model, table in self.MODELS.items():
            if table.any_inputs:
                continue
            for eid in self.entities[model]:
                for attr in self.inputs.latest.get(eid, ()):
                    if attr not in table.inputs and attr not in table.optional_inputs:
                        raise InputError(f"{self.sid}.{eid}: '{attr}' is an output. Disconnect it.")
                    if not table.adds_up:
                        self.inputs.source(eid, attr)  # refuses a second one

    def distributions(self, eids: Collection[str], given: list[Any]) -> ErrorDistribution:
        """One for each entity, which must be for steps of this simulator's length."""
        errors, own = ErrorDistribution.from_dict(given), self.pace.step_minutes
        for eid, one in zip(eids, given, strict=True):
            if one is not None and (minutes := one.get("step_minutes", own)) != own:
                raise InputError(
                    f"{self.sid}.{eid}: 'distribution' is for steps of {minutes} minutes, and "
                    f"{self.sid} has steps of {own}. Start it with step_minutes={minutes}."
                )
        return errors
