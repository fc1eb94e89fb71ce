"""Older saved states, brought to the present format."""

from typing import Any

import numpy as np

from mosaik_digmm.kinds import KINDS, WIND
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
        "count": 0, "miss": 1, "miss_2h": 2, "miss_6h": 3, "miss_36h": 1, "miss_300h": 1,
        "change": 4, "forecast_miss": 5, "persistence_miss": 5, "last_miss": 6,
    },
    "local.waiting": {
        "guess": 0, "centre": 1, "forecast": 3, "persistence": 3,
        "centre_features": slice(6, 43), "spread_features": slice(43, 65),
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
    migrated: Arrays = {"timeline.span_mw": arrays["past_rating_mw"]}
    for old_name, array in arrays.items():
        name = old_name.replace("model.local.", "model.chain.local.")
        if columns := next((c for end, c in _COLUMNS_1.items() if name.endswith(end)), None):
            migrated |= {f"{name}.{field}": array[..., at] for field, at in columns.items()}
            migrated[f"{name}.has_run"] = np.ones(array.shape[:2])
        elif name.endswith("local.z_counts"):  # the last row was the sum of the others
            chain = name.removesuffix("local.z_counts")
            migrated[f"{chain}shape.own_counts"] = array[:, :, :-1]
            migrated[f"{chain}shape.new_counts"] = array[:, :, :-1]
        elif name.startswith("sums.") and name.endswith("rating_mw"):  # all sites were wind
            migrated[name] = array[..., None] * np.eye(len(KINDS))[WIND]
            migrated[name.replace("rating_mw", "timeline.span_mw")] = array[..., None]
        elif name.startswith("model.joint.") and header["settings"]["model"] != "paper":
            migrated[name] = array[:, :, 0] if array.ndim > 2 else array  # its only component
        elif name == "sums.revealed_mw":  # it began with a sum of power
            migrated[name] = array[..., 1:]
        else:
            migrated[name.replace("hours_measured", "steps_measured")] = array
    return header, migrated


def fill_from_version_1(name: str, target: np.ndarray, saved: np.ndarray) -> None:
    """Put one MP's array into a fresh one, which may have more features or levels of wind."""
    size = saved.shape[-1]
    if name.endswith(("local.centres", "local.spreads")):
        target[:, :size, :size], target[:, -1, :size] = saved[:, :-1], saved[:, -1]
    elif name.endswith("_features"):
        target[..., :size], target[..., size:] = saved, 0.0
    elif name.endswith("_counts"):
        old, new = (np.linspace(0, 1, counts.shape[1]) for counts in (saved, target))
        shares = np.array([np.interp(new, old, hat) for hat in np.eye(len(old))])
        target[...] = np.einsum("on,sob->snb", shares / shares.sum(axis=1, keepdims=True), saved)
    elif saved.any() or not name.endswith("joint.scatter"):  # it began with the first sample
        target[...] = saved
