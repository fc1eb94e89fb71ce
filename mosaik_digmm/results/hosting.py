"""What a hosting study finds."""

from dataclasses import InitVar, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from mosaik_digmm.scenario.study import Study

if TYPE_CHECKING:
    from mosaik_digmm.grid.hosting import HostingLimit

HOSTING_TABLES = {
    "bottlenecks.csv": "bottlenecks",
    "hosting_map.csv": "map",
    "design_cases.csv": "design_cases",
    "connections.csv": "connections",
}
HOSTING_FILES = (*HOSTING_TABLES, "report.html", "hosting.json")


class HostingParts(NamedTuple):
    """These are no fields, so that asdict gives plain JSON."""

    study: Study
    bottlenecks: pd.DataFrame | None = None
    map: pd.DataFrame | None = None
    design_cases: pd.DataFrame | None = None
    connections: pd.DataFrame | None = None


@dataclass(frozen=True)
class HostingTables:
    """What `Hosting` holds, for the layers that know nothing of its report."""

    risk: float
    draws: int
    at_risk: "HostingLimit"
    worst_case: "HostingLimit"
    data: list[str]
    budget: float | None = None
    fixed_mw: dict[str, float] = field(default_factory=dict)
    beyond_without: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    map_site: str | None = None
    design_case: "HostingLimit | None" = None
    design_case_name: str | None = None
    islanded_buses: dict[str, list[int]] = field(default_factory=dict)
    assumptions: dict[str, str] = field(default_factory=dict)
    covers_a_year: bool = True
    _parts: InitVar[HostingParts | None] = None

    def __post_init__(self, _parts: HostingParts | None) -> None:
        vars(self)["_parts"] = _parts

    @property
    def bottlenecks(self) -> pd.DataFrame | None:
        return vars(self)["_parts"].bottlenecks

    @property
    def map(self) -> pd.DataFrame | None:
        return vars(self)["_parts"].map

    @property
    def design_cases(self) -> pd.DataFrame | None:
        return vars(self)["_parts"].design_cases

    @property
    def connections(self) -> pd.DataFrame | None:
        return vars(self)["_parts"].connections

    @property
    def _study(self) -> Study:
        return vars(self)["_parts"].study
