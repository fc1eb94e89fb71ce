"""Find series that are the sum of others, and would count the same power twice."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mosaik_digmm.reader.names import squashed
from mosaik_digmm.reader.sites.choosing import UNNAMED, may_be_total

_MOST_TOTALS = 100  # only so many of the largest series are tried
_MOST_FITTED = 200  # among more series, parts are sought only side by side
_HOURS_TRIED = 400


@dataclass(frozen=True)
class Total:
    name: str
    parts: list[str]
    is_certain: bool  # sites that are scaled copies of one profile may add up by chance


def find_totals(frame: pd.DataFrame) -> list[Total]:
    """Return the totals, each in terms of series that are no totals themselves."""
    if frame.shape[1] < 2:
        return []
    filled = np.flatnonzero(frame.notna().sum(axis=1) > 1)
    sample = frame.iloc[filled[:: max(1, len(filled) // _HOURS_TRIED)]]
    names, values = list(frame.columns), sample.to_numpy(float)
    sums = np.nansum(values, axis=0)
    if sums.sum() < 0:  # generation written as negative
        values, sums = -values, -sums
    totals: list[Total] = []
    is_site, is_used = np.ones(len(names), bool), (np.abs(values) > 0).any(axis=0)
    # Small ones first, so that a subtotal is gone before the total above it is tried.
    for column in np.argsort(sums, kind="stable")[-_MOST_TOTALS:]:
        is_site[column] = False
        total = _as_total(values[~np.isnan(values[:, column])], column, is_site & is_used, names)
        totals += [total] if total else []
        is_site[column] = total is None or not total.is_certain
    return totals


def _as_total(
    values: np.ndarray, column: int, is_site: np.ndarray, names: list[str]
) -> Total | None:
    total = values[:, column]
    if total.sum() <= 0:
        return None
    # A part may pass its total by rounding, or by what other parts draw at standstill.
    slack = 0.05 * total.max() + _rounding(total)
    is_within = (values > (total + slack)[:, None]).mean(axis=0) <= 0.05
    within = np.flatnonzero(is_site & is_within)
    filled = np.nan_to_num(values[:, within])
    if not len(within) or filled.clip(0).sum() < 0.9 * total.sum():
        return None
    for parts in _guesses(filled, total, within, column):
        # Most totals are blank or short where a part is blank, so whole hours tell the most.
        whole = ~np.isnan(values[:, parts]).any(axis=1)
        hours = whole if whole.sum() >= 4 else np.ones(len(total), bool)
        named = [names[part] for part in parts]
        is_named = _named_as_total(names[column], named)
        terms = np.nan_to_num(values[np.ix_(hours, parts)])
        if len(parts) and _adds_up(terms, total[hours], is_named):
            return Total(names[column], named, is_named or _shares_vary(terms, total[hours]))
    return None


def _guesses(
    filled: np.ndarray, total: np.ndarray, within: np.ndarray, column: int
) -> Iterator[np.ndarray]:
    """Yield sets of parts: all, the neighbours on either side, and those of the best fit."""
    sums = filled.sum(axis=0)
    if sums.sum() < 1.5 * total.sum():
        yield within
    for side in (np.flatnonzero(within < column)[::-1], np.flatnonzero(within > column)):
        if len(side):
            count = np.abs(np.cumsum(sums[side]) - total.sum()).argmin() + 1
            yield np.sort(within[side[:count]])
    if 1 < len(within) <= _MOST_FITTED:
        from scipy.optimize import nnls

        try:
            yield within[nnls(filled, total)[0] > 0.5]
        except RuntimeError:  # no convergence
            return


def _named_as_total(name: str, parts: list[str]) -> bool:
    """Recognise "Total" and the like, and DK beside DK1 and DK2."""
    if may_be_total(name):
        return len(parts) > 1 or name != UNNAMED
    return len(parts) > 1 and all(squashed(name) in squashed(part) for part in parts)


def _rounding(values: np.ndarray) -> float:
    """Return the last digit's worth, if that is a tenth or more."""
    for decimals in (0, 1):
        if np.abs(values - values.round(decimals)).max() < 1e-9:
            return 10.0**-decimals
    return 0.0


def _adds_up(parts: np.ndarray, total: np.ndarray, is_named: bool) -> bool:
    miss = np.quantile(np.abs(parts.sum(axis=1) - total), 0.9)
    if miss > 0.2 * total.mean():
        return False
    rounded = (_rounding(total) + parts.shape[1] * _rounding(parts)) / 2
    if miss > max(0.01 * total.mean(), rounded):
        return False
    if is_named:
        return True
    # A site that equals another stays, and so does one whose few values add up by chance.
    sizes = np.sort(np.abs(parts).mean(axis=0))
    return len(sizes) > 1 and len(np.unique(total)) >= 4 and miss < min(sizes[-2], total.std()) / 4


def _shares_vary(parts: np.ndarray, total: np.ndarray) -> bool:
    """Say whether the parts stray from fixed shares by clearly more than their sum misses."""
    shares = parts.sum(axis=0) / parts.sum()
    stray = np.abs(parts - shares * parts.sum(axis=1, keepdims=True)).mean(axis=0).max()
    miss = np.median(np.abs(parts.sum(axis=1) - total))
    return bool(stray > max(3 * miss, 0.005 * total.mean()))
