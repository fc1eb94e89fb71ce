"""Older saved states, brought to the present format."""

from typing import Any

import numpy as np

from mosaik_digmm.scheme.settings import SchemeSettings

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]

# Version 1 packed each record into one row. What it lacked starts from its nearest kin.
_COLUMNS_1: dict[str, dict[str, Any]] = {
    "timeline.context": {
        "before": [2, 1, 0], "forecast": 3, "after": [4, 5, 6], "trend": 7, "errors": [8, 9, 10],
        "powers": [11, 12], "stale_hours": 13, "outcome": 14,
    },
    "local.running": {
        "count": 0, "miss": 1, "miss_2h": 2, "miss_6h": 3, "change": 4, "forecast_miss": 5,
        "persistence_miss": 5, "last_miss": 6, "widen_low": 7, "widen_high": 8,
    },
    "local.waiting": {
        "guess": 0, "centre": 1, "spread": 2, "forecast": 3, "persistence": 3, "low_end": 4,
        "high_end": 5, "centre_features": slice(6, 43), "spread_features": slice(43, 65),
    },
}  # fmt: skip


def from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Arrays have a leading axis over the MPs in the file, and then one over their series."""
    settings = SchemeSettings(**header["settings"])
    header, arrays = header | {"settings": settings.model_dump(mode="json")}, dict(arrays)
    if clock := header["clock"]:
        measured = dict.fromkeys(header["holds"], clock["measured_hours"])
        header["clock"] = clock | {"measured_hours": measured}
    for name in list(arrays):
        if columns := next((c for end, c in _COLUMNS_1.items() if name.endswith(end)), None):
            packed = arrays.pop(name)
            arrays |= {f"{name}.{field}": packed[..., at] for field, at in columns.items()}
            if name.endswith("running"):
                arrays[f"{name}.windows"] = arrays[f"{name}.unseen"] = np.zeros(packed.shape[:-1])
    if settings.model == "private":
        # It is not known which forecasts were revised after they were summed: take none.
        rating_mw = arrays["rating_mw"][..., None]
        arrays["sums.summed_mw"] = arrays["timeline.window_pu"] * rating_mw
        arrays["sums.excess_pu"] = np.zeros((*rating_mw.shape[:2], settings.lead_hours))
    return header, arrays
