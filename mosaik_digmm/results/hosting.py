"""What a hosting study finds."""

from dataclasses import InitVar, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from mosaik_digmm.scenario.study import Study

if TYPE_CHECKING:
    from mosaik_digmm.grid.hosting import HostingLimit

HOSTING_FILES = ("bottlenecks.csv", "hosting_map.csv", "report.html", "hosting.json")


class HostingParts(NamedTuple):
    """These are no fields, so that asdict gives plain JSON."""

    bottlenecks: pd.DataFrame | None
    map: pd.DataFrame | None
    study: Study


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
    def _study(self) -> Study:
        return vars(self)["_parts"].study
