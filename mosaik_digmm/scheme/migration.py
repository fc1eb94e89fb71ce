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
        "powers": [11, 12], "stale_hours": 13,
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
    clock = header["clock"] or {"start": None, "measured_hours": header["hour"]}
    header = header | {
        "settings": SchemeSettings(**header["settings"]).model_dump(mode="json"),
        "step": header["hour"],
        "start": clock["start"],
        "measured_steps": dict.fromkeys(header["holds"], clock["measured_hours"]),
    }
    migrated: Arrays = {}
    for name, array in arrays.items():
        if columns := next((c for end, c in _COLUMNS_1.items() if name.endswith(end)), None):
            migrated |= {f"{name}.{field}": array[..., at] for field, at in columns.items()}
        elif name == "sums.revealed_mw":  # it began with a sum of power
            migrated[name] = array[..., 1:]
        else:
            migrated[name.replace("hours_measured", "steps_measured")] = array
    return header, migrated
