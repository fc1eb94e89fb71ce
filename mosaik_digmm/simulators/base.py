"""What all hourly simulators share: their tables of attributes, time, and checked inputs."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

import mosaik_api_v3
from mosaik_api_v3.types import CreateResult, InputData, Meta, OutputData, OutputRequest

from mosaik_digmm.errors import InputError, suggest

_UNCONNECTED = {"": None}
_NO_NUMBERS = ("distribution", "by_element", "P_scenarios[MW]")


@dataclass(frozen=True)
class ModelTable:
    """Names with their meanings. They drive META, the checks on inputs, and the docs."""

    params: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    optional_inputs: dict[str, str] = field(default_factory=dict)
    outputs: dict[str, str] = field(default_factory=dict)
    any_inputs: bool = False


def ticks_per_hour(time_resolution: float, step_size: int | None = None) -> int:
    ticks = 3600 / time_resolution
    if ticks < 1 or not math.isclose(ticks, round(ticks)):
        raise InputError(
            f"An hour is no whole number of ticks at time_resolution={time_resolution}. "
            "Use World(time_resolution=1) or World(time_resolution=3600)."
        )
    if step_size not in (None, round(ticks)):
        raise InputError(
            f"The step size is {step_size} ticks of {time_resolution:g} s, but the scheme is "
            f"hourly. Set step_size={round(ticks)}, or leave it out."
        )
    return round(ticks)


def plain(value: float) -> float | None:
    return None if math.isnan(value) else value


def as_number(value: Any, sid: str, eid: str, attr: str) -> float:
    """An input as a float, with NaN for None."""
    try:
        return math.nan if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{sid}.{eid}: the input '{attr}' is {value!r}. Give a number, or None."
        ) from None


def filled(attr: str, value: Any, fill_value: float | None) -> Any:
    """`value`, with `fill_value` for a missing number, also within a list."""
    if fill_value is None:
        return value
    if isinstance(value, list):
        return [fill_value if _is_missing(item) else item for item in value]
    return fill_value if _is_missing(value) and attr not in _NO_NUMBERS else value


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def checked_fill_value(sid: str, fill_value: Any) -> float | None:
    if not isinstance(fill_value, Real | None):
        raise InputError(
            f"fill_value of {sid} is {fill_value!r}. Give a number, such as 0 or float('nan')."
        )
    return None if fill_value is None else float(fill_value)


def no_entity(sid: str, model: str, params: str) -> InputError:
    return InputError(
        f"{sid} has no {model} entity. Create one with {model}({params}), or do not start it."
    )


def refuse_unknown(sid: str, params: Collection[str], own: Sequence[str] = ()) -> None:
    """Check the parameters of `world.start`."""
    known = (*own, "step_size", "fill_value")
    for name in params:
        if name not in known:
            raise InputError(f"{sid} has no parameter '{name}'. {suggest(name, known)}")


class HourlySimulator(mosaik_api_v3.Simulator):
    """Time-based, with one step per hour. Subclasses give `setup`, `add`, `advance`, `output`."""

    MODELS: ClassVar[dict[str, ModelTable]]
    START_PARAMS: ClassVar[tuple[str, ...]]
    EXTRA_METHODS: ClassVar[tuple[str, ...]] = ()

    def __init__(self) -> None:
        models = {
            name: {
                "public": True,
                "params": list(table.params),
                "attrs": list(table.inputs | table.optional_inputs | table.outputs),
                "any_inputs": table.any_inputs,
            }
            for name, table in self.MODELS.items()
        }
        super().__init__({"models": models, "extra_methods": list(self.EXTRA_METHODS)})
        self.entities: dict[str, list[str]] = {name: [] for name in self.MODELS}

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        step_size: int | None = None,
        fill_value: float | None = None,
        **params: Any,
    ) -> Meta:
        self.sid, self._ticks = sid, ticks_per_hour(time_resolution, step_size)
        refuse_unknown(sid, params, self.START_PARAMS)
        self.fill_value = checked_fill_value(sid, fill_value)
        self.setup(**params)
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
        self._inputs = inputs
        if time == 0:
            self._check_connections()
            self.begin(math.ceil(max_advance / self._ticks))
        self.advance(time // self._ticks)
        return time + self._ticks

    def get_data(self, outputs: OutputRequest) -> OutputData:
        return {
            eid: {a: filled(a, self.output(eid, a), self.fill_value) for a in attrs}
            for eid, attrs in outputs.items()
        }

    def setup(self) -> None:
        """Take the parameters of `world.start`."""

    def add(self, model: str, *args: Any, **kwargs: Any) -> str | None:
        """Take one entity's parameters; return its name if it has one."""
        return None

    def begin(self, hours: int) -> None:
        """Prepare for a run of `hours`, once the connections have been checked."""

    def advance(self, hour: int) -> None:
        raise NotImplementedError

    def output(self, eid: str, attr: str) -> Any:
        raise NotImplementedError

    def _check_connections(self) -> None:
        for model, table in self.MODELS.items():
            for eid in self.entities[model]:
                given: Mapping[str, Any] = self._inputs.get(eid, {})
                for attr in table.inputs.keys() - given.keys():
                    raise InputError(
                        f"{self.sid}.{eid}: the input '{attr}' is not connected. "
                        f"Add world.connect(source, entity, (..., '{attr}'))."
                    )
                for attr in () if table.any_inputs else given:
                    if attr not in table.inputs | table.optional_inputs:
                        raise InputError(f"{self.sid}.{eid}: '{attr}' is an output. Disconnect it.")
                    if len(given[attr]) > 1:
                        raise InputError(
                            f"{self.sid}.{eid}: the input '{attr}' has several sources "
                            f"({', '.join(given[attr])}). Connect one."
                        )

    def values(self, eids: Collection[str], attr: str) -> list[Any]:
        """This hour's input of each entity, or None where it is missing or not connected."""
        inputs = self._inputs
        values = [
            None if _is_missing(value) else value
            for eid in eids
            for value in (inputs.get(eid, _UNCONNECTED).get(attr) or _UNCONNECTED).values()
        ]
        if len(values) > len(eids):  # a second source that was silent in the first step
            self._check_connections()
        return values

    def numbers(self, eids: Sequence[str], attr: str) -> list[float]:
        """The same as floats, with NaN for None."""
        values = zip(eids, self.values(eids, attr), strict=True)
        return [as_number(value, self.sid, eid, attr) for eid, value in values]
