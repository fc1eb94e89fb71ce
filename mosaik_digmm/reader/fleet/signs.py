"""Power that is written as negative numbers: generation as consumption, or load as infeed."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_digmm.common.series import negative_message, negative_sites
from mosaik_digmm.errors import InputError, listing, warn
from mosaik_digmm.reader.options import option
from mosaik_digmm.reader.sites.reading import Reading

_TURNED = "sign turned at"


def with_sign(
    readings: list[Reading],
    sign: str | None,
    rating_mw: pd.Series | None = None,
    *,
    strict: bool = False,
    loads: Collection[str] = (),
) -> list[Reading]:
    """Turn negative power round if `sign` says so. If it says nothing, warn or refuse.

    The readings have the same sites. One option serves all, so positive series stay as they are.
    """
    if sign == "positive":
        return readings
    signed = []
    is_load = np.array([site in loads for site in readings[0].sites], bool)
    for reading in readings:
        frame, size = reading.frame, _sizes(reading, readings, rating_mw)
        negative = negative_sites(frame, size)
        if negative.any() and sign is None:
            message = negative_message(reading.source, frame, negative, is_load)
            message += f" Say negative or positive with {option('sign')}."
            if strict:
                raise InputError(message)
            warn(message)
        elif negative.any():
            # A site at standstill does not show its sign, and goes with the rest of its file.
            # Loads and generators may well be written the other way round from each other.
            positive = negative_sites(-frame, size)
            for alike in (is_load, ~is_load):
                if negative[alike].any() and not positive[alike].any():
                    negative = negative | alike
            turned = f"{reading.how}, {_TURNED} {listing(list(frame.columns[negative]), 6)}"
            reading = replace(_turned(reading, negative), how=turned)
        signed.append(reading)
    return signed


def warn_of_unused_sign(readings: list[Reading], sign: str | None) -> None:
    """The `readings` are all that went through `with_sign` with this option."""
    if sign == "negative" and not any(_TURNED in reading.how for reading in readings):
        warn(
            f"{readings[0].source} has no generation below 0, so it is read as it is. "
            f"Leave out {option('sign')}."
        )


def _turned(reading: Reading, negative: np.ndarray) -> Reading:
    # Adding 0 turns -0 into 0.
    return reading.changed(lambda frame: frame * np.where(negative, -1.0, 1.0) + 0.0)


def _sizes(reading: Reading, every: list[Reading], rating_mw: pd.Series | None) -> np.ndarray:
    """Without ratings, a site is as large as its largest value, or as the typical site."""
    if rating_mw is not None:
        sizes = rating_mw.to_numpy()
    else:
        peaks = [np.fmax(other.frame.max(), -other.frame.min()).fillna(0) for other in every]
        sizes = np.max(peaks, axis=0)
        sizes = np.maximum(sizes, np.median(sizes))
    return np.where(reading.per_unit, 1.0, sizes)
