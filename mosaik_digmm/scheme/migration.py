"""Older saved states, brought to the present format."""

from typing import Any

import numpy as np

from mosaik_digmm.scheme.settings import SchemeSettings

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Arrays have a leading axis over the MPs in the file, and then one over their series."""
    settings = SchemeSettings(**header["settings"])
    header, arrays = header | {"settings": settings.model_dump(mode="json")}, dict(arrays)
    if clock := header["clock"]:
        measured = dict.fromkeys(header["holds"], clock["measured_hours"])
        header["clock"] = clock | {"measured_hours": measured}
    for stage in ("model.local", "pool_model.local"):
        if f"{stage}.running" in arrays:
            running, waiting = arrays[f"{stage}.running"], arrays[f"{stage}.waiting"]
            nothing, bare_miss = np.zeros_like(running[..., :2]), running[..., 5:6]
            arrays[f"{stage}.running"] = np.concatenate([running, nothing, bare_miss], axis=-1)
            arrays[f"{stage}.waiting"] = np.insert(waiting, 6, waiting[..., 3], axis=-1)
    if settings.model == "private":
        # It is not known which forecasts were revised after they were summed: take none.
        rating_mw = arrays["rating_mw"][..., None]
        arrays["sums.summed_mw"] = arrays["timeline.window_pu"] * rating_mw
        arrays["sums.excess_pu"] = np.zeros((*rating_mw.shape[:2], settings.lead_hours))
    return header, arrays
