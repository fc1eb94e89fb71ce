"""The scenario file's tables and keys. docs/reference/scenario-files.md explains them."""

import copy
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, field_validator

from mosaik_digmm._plumbing.settings import Hours, Settings, explain_unknown_key, known_keys
from mosaik_digmm.errors import InputError, suggest
from mosaik_digmm.grid.control import Control, Curtailment, DesignCase
from mosaik_digmm.providers.table import USUAL_RISK
from mosaik_digmm.reader.options import PowerOptions, TableOptions
from mosaik_digmm.reader.tables import read_text
from mosaik_digmm.reserve.rule import ReserveRule
from mosaik_digmm.scheme.settings import SchemeSettings

Rating = Annotated[float, Field(gt=0)]
Ratings = Rating | list[Rating] | dict[str, Rating]
Graph = str | list[tuple[str, str]]
Files = str | Annotated[list[str], Field(min_length=1)]
_TIMING = {"scheme.lead_hours", "scheme.gate"}
_FREE_TABLES = (
    "data.ratings_mw",
    "data.kinds",
    "data.rating_scale",
    "data.inputs",
    "data.input_columns",
    "grid.arguments",
    "grid.buses",
    "grid.control.reactive",
    "grid.design_cases",
    "grid.priority",
    "prices.sites",
    "scheme.regions",
    "scheme.owners",
)
_NEVER_SHORT = {"prices.sites", "providers.file"}  # alone, they are the site table and the network
_KEY_PART = re.compile(r"""'([^']*)'|"([^"]*)"|([^.]+)""")  # in quotes, as TOML allows, or bare
CURTAILMENT_PRICE = 60.0
Table = TypeVar("Table", bound=Settings)


class TableFile(TableOptions):
    file: Files
    issues: str | None = None


class SeriesFile(TableFile):
    column: str | None = None


Varying = float | str | SeriesFile


class DataTable(PowerOptions):
    source: Literal["synthetic", "rts", "rts_system"] | None = None
    folder: str | None = None
    actual: Files | None = None
    forecast: Files | None = None
    sites: str | None = None
    actual_columns: list[str] = Field(default_factory=list)
    forecast_columns: list[str] = Field(default_factory=list)
    select: list[str] | None = None
    site_count: int | None = Field(default=None, ge=1, le=5000)
    ratings_mw: Ratings | None = None
    rating_scale: Rating | dict[Literal["wind", "solar", "load"], Rating] = 1.0
    kinds: dict[str, str] | str | None = None
    ratings: Files | None = None
    curtailed: Files | None = None
    inputs: dict[str, Files] = Field(default_factory=dict)
    input_columns: dict[str, str] = Field(default_factory=dict)
    given_quantiles: Files | None = None


class SchemeTable(SchemeSettings):
    graph: Graph | None = None
    regions: dict[str, list[str]] | None = None
    owners: str | dict[str, str] | None = Field(
        default=None, description='"each", or a table by site'
    )
    intraday_lead_hours: Hours | None = Field(default=None, gt=0)

    def settings(self) -> SchemeSettings:
        return SchemeSettings(**self.model_dump(include=set(SchemeSettings.model_fields)))


class SitePricesTable(Settings):
    capacity: Varying | None = None
    activation: Varying | None = None
    shortfall: Varying | None = None
    capacity_up: Varying | None = None
    capacity_down: Varying | None = None
    activation_up: Varying | None = None
    activation_down: Varying | None = None
    shortfall_up: Varying | None = None
    shortfall_down: Varying | None = None
    day_ahead: Varying | None = None
    imbalance: Varying | None = None
    imbalance_up: Varying | None = None
    imbalance_down: Varying | None = None
    intraday: Varying | None = None
    intraday_fee: Varying | None = None


class PricesTable(SitePricesTable):
    sites: dict[str, SitePricesTable] = Field(default_factory=dict)
    fill: float | str | None = None
    forecasts: list[str] = Field(default=[], description='a list such as ["shortfall"]')


class NetworkTable(Settings):
    network: str | None = None
    arguments: dict[str, Any] = Field(default_factory=dict)
    part: int = 0
    file: str | None = None
    buses: list[int] | dict[str, int] | None = None
    simbench: str | None = None


class FeederFile(NetworkTable):
    ratings_mw: Ratings | None = None
    graph: Graph | None = None


class ProfilesTable(Settings):
    load_p_mw: str | TableFile | None = None
    load_q_mvar: str | TableFile | None = None
    sgen_p_mw: str | TableFile | None = None
    sgen_q_mvar: str | TableFile | None = None
    storage_p_mw: str | TableFile | None = None
    storage_q_mvar: str | TableFile | None = None
    gen_p_mw: str | TableFile | None = None


class GridTable(NetworkTable):
    feeder: str | None = None
    load_scale: float = Field(default=1.0, ge=0)
    load_profile: str | SeriesFile | None = None
    vm_min_pu: float | None = None
    vm_max_pu: float | None = None
    loading_max_percent: float | None = Field(default=None, gt=0)
    draws: int = Field(default=200, ge=0, le=100_000)
    limits: Literal["given", "network"] | None = None
    own_profiles: Literal["all", "generation", "none"] | None = None
    follow_fleet: str | list[str] | None = Field(None, description='a list such as ["wind"]')
    profiles: ProfilesTable = ProfilesTable()
    control: Control = Control()
    curtailment: Curtailment = "none"
    curtailment_price: Varying = CURTAILMENT_PRICE
    voltage_rise_max_percent: float | None = None
    voltage_rise_of: Literal["new", "all"] = "new"
    contingencies: str | list[str] = Field([], description='"all", or a list such as ["line 7"]')
    contingency_loading_max_percent: float | None = None
    connection_order: list[str] | None = None
    priority: dict[str, float] | None = None
    design_cases: dict[str, DesignCase] | None = None
    net: Any = None

    @field_validator("design_cases", mode="before")
    @classmethod
    def _name_each_case(cls, cases: Any) -> Any:
        if not isinstance(cases, dict):
            return cases
        for name, case in cases.items():
            if not isinstance(case, dict | DesignCase):
                raise ValueError(f"Name the case, as in design_cases.low.{name} = {case}.")
        return cases


class SystemTable(Settings):
    units: str
    schedule: str | TableFile | None = None
    imbalance: str | SeriesFile | None = None
    single_losses: list[str] | None = None


class ProvidersTable(Settings):
    file: str
    risk: float = Field(default=USUAL_RISK, ge=0, le=1)
    capacity_price: str | TableFile | None = None
    activation_price: str | TableFile | None = None
    capacity_price_up: str | TableFile | None = None
    capacity_price_down: str | TableFile | None = None
    activation_price_up: str | TableFile | None = None
    activation_price_down: str | TableFile | None = None


class RunTable(Settings):
    hours: int | None = Field(default=None, ge=1, le=500_000)
    start_hour: int = Field(default=0, ge=0, le=500_000)
    seed: int = Field(default=0, ge=0)
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] = Field(default_factory=list)
    export_draws: int = Field(default=0, ge=0, le=100_000)
    processes: Literal["one", "simulators", "participants"] = "one"
    time_resolution: float = Field(default=3600.0, gt=0)
    timeout_seconds: float = Field(default=30.0, gt=0)
    checkpoint_hours: int = Field(default=720, ge=1)
    revision_days: int = Field(default=35, ge=1, le=3660)


class Scenario(Settings):
    data: DataTable
    scheme: SchemeTable = SchemeTable()
    reserve: ReserveRule = ReserveRule()
    prices: PricesTable = PricesTable()
    grid: GridTable | None = None
    system: SystemTable | None = None
    providers: ProvidersTable | None = None
    run: RunTable = RunTable()
    sweep: dict[str, list[Any]] = Field(default_factory=dict)

    @field_validator("sweep", mode="before")
    @classmethod
    def _allow_dotted_keys(cls, table: Any) -> Any:
        return dotted(table) if isinstance(table, dict) else table


def dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables into dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def bundled_folder(name: str) -> Path:
    """The wheel carries such folders as "scenarios" inside the package; a checkout beside it."""
    package = Path(__file__).parents[1]
    return package / "_bundled" / name if (package / "_bundled").is_dir() else package.parent / name


def bundled_scenario(name: str) -> str:
    return str(bundled_folder("scenarios") / f"{name}.toml")


def find_file(name: str | os.PathLike[str], kind: str, base: Path = Path()) -> Path:
    """Return the user's file `name`, or else the one bundled in the folder `kind`."""
    if (base / name).is_file():
        return base / name
    bundled = {path.stem: path for path in sorted(bundled_folder(kind).glob("*.toml"))}
    if str(name) not in bundled:
        raise InputError(
            f"'{name}' is neither a file nor one of the bundled {kind.replace('_', ' ')}. "
            f"{suggest(name, bundled)}"
        )
    return bundled[str(name)]


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is no valid TOML: {error}. Put text in straight quotes, write a decimal "
            "point, and put Windows paths in single quotes."
        ) from None


def checked(table: type[Table], values: Mapping[str, Any], origin: object) -> Table:
    try:
        return table(**values)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def full_key(key: str) -> str:
    """Expand a key that is unique without its table, or its unit: lead is scheme.lead_hours."""
    keys = known_keys(Scenario)
    if key in keys:
        return key
    for table in _FREE_TABLES:
        for prefix in (table, table.partition(".")[2]):
            if key.startswith(f"{prefix}."):
                return table + key.removeprefix(prefix)
    short = [known for known in keys if known not in _NEVER_SHORT]
    for ending in (f".{key}", f".{key}_hours", f".{key}_minutes"):
        matches = sorted(
            (known for known in short if known.endswith(ending)), key=lambda k: k.count(".")
        )
        if len(matches) == 1 or (matches and matches[0].count(".") < matches[1].count(".")):
            return matches[0]
    raise InputError(explain_unknown_key(key, keys))


def with_settings(values: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values` with each dotted key of `settings` set; None removes one."""
    changed = copy.deepcopy(dict(values))
    # A lead that is given takes the place of the file's gate, and the other way round.
    settings = {full_key(key): value for key, value in settings.items()}
    if any(settings.get(key) is not None for key in _TIMING):
        settings = dict.fromkeys(_TIMING) | settings
    for key, value in settings.items():
        *tables, name = ("".join(part) for part in _KEY_PART.findall(key))
        table = changed
        for step in tables:
            if not isinstance(table.get(step), dict):
                table[step] = {}
            table = table[step]
        table[name] = os.fspath(value) if isinstance(value, os.PathLike) else value
        if value is None:
            del table[name]
    return changed
