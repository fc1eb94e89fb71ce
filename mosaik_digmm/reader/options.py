"""What a user may say about a file that the file itself does not."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mosaik_digmm.common.clock import checked_step
from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.names import UNITS, unit_named
from mosaik_digmm.reader.zones import zone_named

IGNORE = "ignore"  # in place of the name of a column of issue times
Content = Literal["series", "ratings", "curtailed"]


def option(key: str) -> str:
    """Name a setting for both the command line and a scenario file."""
    flag = key.replace("_", "-").replace("columns", "column").removesuffix("-minutes")
    return f"--{flag} (or the setting {key})"


def zone_remedy(zone: object) -> str:
    """Ask for a zone only where none is known."""
    if zone:
        return f"The times are read in {zone}."
    return f"If the clocks changed then, name the zone with {option('timezone')}."


def check_zones(sources: dict[bool, str]) -> None:
    """Refuse to mix times with and without a zone. `sources` are keyed by whether they have one."""
    if len(sources) > 1:
        raise InputError(
            f"The times in {sources[True]} have a zone, and those in {sources[False]} have none. "
            f"Name theirs with {option('timezone')}."
        )


def name_list(names: Sequence[str] | str | None) -> list[str]:
    """Take one name for a list of one, not for its letters."""
    return [names] if isinstance(names, str) else [str(name) for name in names or ()]


@dataclass(frozen=True)
class Options:
    timezone: str | None = None
    unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_columns: Sequence[str] = ()
    stamps: str | None = None
    sign: str | None = None
    issues: str | None = None
    step_minutes: int = 60
    loads: Sequence[str] = ()  # the sites that are loads
    content: Content = "series"

    @property
    def step_seconds(self) -> int:
        return 60 * int(self.step_minutes)

    def __post_init__(self) -> None:
        object.__setattr__(self, "time_columns", name_list(self.time_columns))
        checked_step(self.step_minutes)
        if self.timezone is not None:
            zone_named(self.timezone)
        if self.unit is not None and unit_named(self.unit) is None:
            raise InputError(f"Unknown unit '{self.unit}'. Choose from: {', '.join(UNITS)}.")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"Unknown date order '{self.date_order}'. Choose from: dmy, mdy.")
        if self.stamps not in (None, "start", "end"):
            raise InputError(f"Stamps mark the start or the end of a step, not '{self.stamps}'.")
        if self.sign not in (None, "positive", "negative"):
            raise InputError(f"The sign of generation is positive or negative, not '{self.sign}'.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not '{self.decimal}'.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"Unknown encoding '{self.encoding}'. Usual ones are utf-8, cp1252, cp1250, "
                    "cp1251, gbk and shift_jis."
                ) from None
