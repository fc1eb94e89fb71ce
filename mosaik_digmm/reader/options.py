"""What a user may say about a file that the file itself does not."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator

from mosaik_digmm._plumbing.settings import Settings
from mosaik_digmm.common.clock import checked_step
from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.names import UNITS, unit_named
from mosaik_digmm.reader.zones import zone_named

IGNORE = "ignore"  # in place of the name of a column of issue times
Content = Literal["series", "ratings", "curtailed"]


def option(key: str, value: object = None) -> str:
    """Name a setting for both the command line and a scenario file."""
    flag = key.replace("_", "-").replace("columns", "column").removesuffix("-minutes")
    if value is not None:
        return f"--{flag} {value} (or the setting {key} = {value!r})"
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


class TableOptions(Settings):
    """For any table of series. These are the keywords in Python and the keys in a scenario."""

    timezone: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    time_columns: Annotated[tuple[str, ...], BeforeValidator(name_list)] = ()
    stamps: Literal["start", "end"] | None = None

    @field_validator("timezone", mode="before")
    @classmethod
    def _known_zone(cls, zone: Any) -> str | None:
        if zone is None:
            return None
        zone_named(str(zone))
        return str(zone)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            if encoding is not None:
                "a".encode(encoding)
        except (LookupError, ValueError):
            raise InputError(
                f"Unknown encoding '{encoding}'. Usual ones are utf-8, cp1252, cp1250, cp1251, "
                "gbk and shift_jis."
            ) from None
        return encoding


class PowerOptions(TableOptions):
    """With those that only tables of power and forecasts take."""

    unit: str | None = None
    sign: Literal["positive", "negative"] | None = None
    issues: str | None = None
    meter: Literal["cumulative", "interval"] | None = None

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None and unit_named(unit) is None:
            raise InputError(f"Unknown unit '{unit}'. Choose from: {', '.join(UNITS)}.")
        return unit


class Options(PowerOptions):
    """With what the reader's caller adds."""

    step_minutes: int = 60
    loads: Sequence[str] = ()  # the sites that are loads
    content: Content = "series"
    is_power: bool = True  # if not, as with prices, values and names stay as they are
    converts: bool = False  # to MW, although it is no site's power, as an imbalance
    interpolates: bool = False  # a series that is coarser than the step is of instants, as weather
    column_option: str = ""  # what chooses a column, for messages, if not the usual option
    may_lack_sites: bool = False  # a listed site with no values is blank, and is not refused

    @classmethod
    def of(cls, given: Mapping[str, Any], step_minutes: int = 60) -> Self:
        """From a user's keywords."""
        return cls(**dict(PowerOptions(**given)), step_minutes=checked_step(step_minutes))

    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    @property
    def holds_blocks(self) -> bool:
        """Whether a value may be for several hours, as a price may."""
        is_sampled = self.is_power or self.converts or self.interpolates
        return self.content == "series" and not is_sampled

    @property
    def step_seconds(self) -> int:
        return 60 * self.step_minutes
