"""The base of every table of settings: frozen, checked, and helpful about wrong keys."""

import inspect
from collections.abc import Callable
from difflib import get_close_matches
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    PlainSerializer,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from mosaik_digmm.errors import InputError, suggest

Hours = Annotated[
    float,
    AfterValidator(lambda hours: int(hours) if hours == int(hours) else hours),
    PlainSerializer(lambda hours: hours),
]
"""Whole hours stay an int, as they are in files and messages."""

Number = TypeVar("Number", int, float)
Function = TypeVar("Function", bound=Callable[..., Any])


class Settings(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_explain(type(self), error)) from None

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_booleans(cls, value: Any, info: ValidationInfo) -> Any:
        # pydantic would read true as 1.
        field = cls.model_fields[info.field_name or ""]
        if isinstance(value, bool) and field.annotation is not bool:
            wanted = field.description or "a number or a name"
            raise ValueError(f"It is not true or false. Give {wanted}.")
        return value

    def changes_beyond_repr(self) -> dict[str, Any]:
        """The settings that repr leaves out, where they are not at their default."""
        return {
            name: getattr(self, name)
            for name, field in type(self).model_fields.items()
            if not field.repr and getattr(self, name) != field.default
        }

    # Nested tables are checked by pydantic itself, so that an error keeps its whole path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]


def with_keywords_of(table: type[Settings]) -> Callable[[Function], Function]:
    """Show the table's keys in a function's signature, in place of its last `**` parameter."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        own = [parameter for parameter in own if not parameter.name.startswith("_")]
        keywords = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=field.default,
                annotation=field.annotation,
            )
            for name, field in table.model_fields.items()
        ]
        function.__signature__ = signature.replace(parameters=own + keywords)  # type: ignore[attr-defined]
        return function

    return decorate


def _tables_in(annotation: Any) -> list[type[Settings]]:
    if get_args(annotation):
        return [table for part in get_args(annotation) for table in _tables_in(part)]
    return [annotation] if isinstance(annotation, type) and issubclass(annotation, Settings) else []


def known_keys(table: type[Settings], prefix: str = "") -> list[str]:
    """Return the dotted path of every key in `table` and the tables below it."""
    keys = []
    for name, field in table.model_fields.items():
        keys.append(prefix + name)
        for inner in _tables_in(field.annotation):
            keys += known_keys(inner, f"{prefix}{name}.")
    return keys


def explain_unknown_key(key: str, keys: list[str]) -> str:
    """Suggest the same key in another table if there is one, else the nearest in its own."""
    table, _, name = key.rpartition(".")
    if elsewhere := [known for known in keys if known.rpartition(".")[2] == name]:
        return f"Unknown key '{key}'. Did you mean '{elsewhere[0]}'?"
    beside = [known.rpartition(".")[2] for known in keys if known.rpartition(".")[0] == table]
    anywhere = [known.rpartition(".")[2] for known in keys]
    near = beside if table or get_close_matches(name, beside) else anywhere
    return f"Unknown key '{key}'. {suggest(name, near or anywhere)}"


def _explain(table: type[Settings], error: ValidationError) -> str:
    # A misspelt key also leaves the right one missing; the spelling is the cause. Of a
    # key's allowed forms, the one that got furthest was meant.
    problem = min(error.errors(), key=lambda e: (e["type"] != "extra_forbidden", -len(e["loc"])))
    keys = known_keys(table)
    key = ""
    for part in problem["loc"]:  # pass over positions, and the names of a union's members
        if (longer := f"{key}.{part}".lstrip(".")) in keys:
            key = longer
    if problem["type"] == "extra_forbidden":
        return explain_unknown_key(f"{key}.{problem['loc'][-1]}".lstrip("."), keys)
    if problem["type"] == "missing" and isinstance(problem["loc"][-1], str):
        return f"The key '{key}' is missing. Add it."
    if problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"])
        return f"{key}: {reason}" if key else reason
    return f"{key} is {problem['input']!r}. {problem['msg'].replace('Input', 'It')}."


def marked_default(number: Number) -> Number:
    """The same number, which `is` can tell from one that was given."""
    return type("Default", (type(number),), {})(number)
