"""Gaussian mixtures seen through deviations from their means, with missing values.

No function here takes a mean: an MP knows only its own. Shapes use C copies of a mixture,
J component slots and D columns:

- `mass` (C, J): the paper's accumulator h. A slot with no mass is empty.
- `scatter` (C, J, D, D): the covariance is `scatter + floor * I`, so the floor never decays.
- `deviations` (C, J, D): the paper's xi = u - mu, NaN where a value is missing.

Numbers in brackets are the paper's equations. See also Pinto and Engel, "A Fast Incremental
Gaussian Mixture Model", 2015. It is compiled, as these run for every single step.
"""

import math

import numpy as np

from mosaik_digmm._plumbing.kernel import inner, kernel, vectorised
from mosaik_digmm.estimators.vectors import dot

_LOG_2PI = math.log(2 * math.pi)


@vectorised
def _factor(scatter: np.ndarray, floor: float, seen: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of the covariance of the columns `seen`."""
    lower = np.empty((len(seen), len(seen)))
    for i in range(len(seen)):
        row = lower[i]
        # No pivot can be below the floor; the bound only guards against rounding.
        row[i] = math.sqrt(max(scatter[seen[i], seen[i]] + floor - dot(row, row, i), floor))
        source, scale = scatter[seen[i]], 1 / row[i]
        for k in range(i + 1, len(seen)):
            lower[k, i] = (source[seen[k]] - dot(lower[k], row, i)) * scale
    return lower


@vectorised
def _whiten(lower: np.ndarray, vector: np.ndarray, seen: np.ndarray) -> np.ndarray:
    white = np.empty(len(seen))
    for i in range(len(seen)):
        white[i] = (vector[seen[i]] - dot(lower[i], white, i)) / lower[i, i]
    return white


@inner
def _log_density(lower: np.ndarray, white: np.ndarray) -> float:
    total = -0.5 * (dot(white, white, len(white)) + len(white) * _LOG_2PI)
    for i in range(len(white)):
        total -= math.log(lower[i, i])
    return total


@inner
def _weigh(
    mass: float, scatter: np.ndarray, floor: float, deviation: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a component's factor, the whitened deviation, and the log of mass times density."""
    lower = _factor(scatter, floor, seen)
    white = _whiten(lower, deviation, seen)
    return lower, white, math.log(mass) + _log_density(lower, white)


@inner
def _normalise(logs: np.ndarray) -> float:
    """Turn log weights into weights that add up to 1, in place; return the log of their sum."""
    top, total = -np.inf, 0.0
    for value in logs:
        top = max(top, value)
    for j in range(len(logs)):
        logs[j] = math.exp(logs[j] - top) if top > -np.inf else 0.0
        total += logs[j]
    for j in range(len(logs)):
        logs[j] /= max(total, 1.0)
    return top + math.log(max(total, 1.0))


@inner
def _columns(deviation: np.ndarray, missing: bool) -> np.ndarray:
    found, count = np.empty(len(deviation), np.int64), 0
    for i in range(len(deviation)):
        if math.isnan(deviation[i]) == missing:
            found[count] = i
            count += 1
    return found[:count]


@inner
def _complete(
    scatter: np.ndarray, floor: float, deviation: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the deviation with expected values in its gaps, the gaps, and their covariance."""
    gaps = _columns(deviation, True)
    filled, unsure = deviation.copy(), np.empty((len(gaps), len(gaps)))
    if len(gaps):
        seen = _columns(deviation, False)
        lower = _factor(scatter, floor, seen)
        white = _whiten(lower, deviation, seen)
        links = [_whiten(lower, scatter[gap], seen) for gap in gaps]
        for a in range(len(gaps)):
            filled[gaps[a]] = dot(links[a], white, len(seen))
            for b in range(len(gaps)):
                unsure[a, b] = scatter[gaps[a], gaps[b]] - dot(links[a], links[b], len(seen))
    return filled, gaps, unsure


@inner
def _blend(
    scatter: np.ndarray,
    keep: float,
    completed: tuple[np.ndarray, np.ndarray, np.ndarray],
    outer_weight: float,
    unsure_weight: float,
) -> None:
    filled, gaps, unsure = completed
    for a in range(len(filled)):
        row = scatter[a]
        for b in range(len(filled)):
            row[b] = keep * row[b] + outer_weight * (filled[a] * filled[b])
    for a in range(len(gaps)):
        for b in range(len(gaps)):
            scatter[gaps[a], gaps[b]] += unsure_weight * unsure[a, b]


@kernel
def judge(
    mass: np.ndarray, scatter: np.ndarray, floor: float, deviations: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return whether any component accepts the sample (C,), and the posterior (C, J).

    `limits[n]` is the largest squared Mahalanobis distance accepted when n columns are seen.
    """
    accepted, posterior = np.zeros(len(mass), np.bool_), np.full(mass.shape, -np.inf)
    for c in range(len(mass)):
        seen = _columns(deviations[c, 0], False)
        for j in range(mass.shape[1]):
            if mass[c, j] > 0:
                _, white, log_weight = _weigh(
                    mass[c, j], scatter[c, j], floor, deviations[c, j], seen
                )
                accepted[c] |= dot(white, white, len(seen)) <= limits[len(seen)]  # (21)
                posterior[c, j] = log_weight
        _normalise(posterior[c])  # (37)
    return accepted, posterior


@kernel
def absorb(
    mass: np.ndarray,
    scatter: np.ndarray,
    floor: float,
    deviations: np.ndarray,
    posterior: np.ndarray,
) -> np.ndarray:
    """Take the exact step S <- (1-r) S + r (1-r) xi xi' in place; return the means' step r xi."""
    steps = np.zeros(deviations.shape)
    for c in range(len(mass)):
        for j in range(mass.shape[1]):
            if posterior[c, j] > 0:
                mass[c, j] += posterior[c, j]  # h, for (22)
                rate = posterior[c, j] / mass[c, j]  # r
                completed = _complete(scatter[c, j], floor, deviations[c, j])
                _blend(scatter[c, j], 1 - rate, completed, rate * (1 - rate), rate)  # (25)
                for i in range(deviations.shape[2]):
                    steps[c, j, i] = rate * completed[0][i]  # (23), (24)
    return steps


@kernel
def condition(
    mass: np.ndarray, scatter: np.ndarray, floor: float, deviations: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Condition the columns `targets` (H,) on all that are seen; H is C, or C is 1.

    Returns weights, shifts of the means and variances, each (H, J).
    """
    shape = (len(targets), mass.shape[1])
    weights, shifts, variances = np.full(shape, -np.inf), np.zeros(shape), np.full(shape, 1.0)
    per_copy = len(targets) // len(mass)
    for c in range(len(mass)):
        seen = _columns(deviations[c, 0], False)
        for j in range(mass.shape[1]):
            if mass[c, j] > 0:
                lower, white, log_weight = _weigh(
                    mass[c, j], scatter[c, j], floor, deviations[c, j], seen
                )
                for h in range(c * per_copy, (c + 1) * per_copy):
                    link = _whiten(lower, scatter[c, j, targets[h]], seen)
                    unexplained = scatter[c, j, targets[h], targets[h]] - dot(link, link, len(seen))
                    weights[h, j] = log_weight
                    shifts[h, j] = dot(link, white, len(seen))  # (11)
                    variances[h, j] = max(unexplained, 0.0) + floor  # (12)
    for h in range(len(targets)):
        _normalise(weights[h])  # (10)
    return weights, shifts, variances


@kernel
def expect(
    mass: np.ndarray,
    scatter: np.ndarray,
    floor: float,
    deviations: np.ndarray,
    totals: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """EM's E-step for one copy on deviations (N, J, D); return the log-likelihood.

    `mass` adds up to 1 here. Adds the responsibilities (J,), and the first (J, D) and second
    (J, D, D) moments of the deviations, to `totals`.
    """
    counts, firsts, seconds = totals
    everything = np.arange(deviations.shape[2])
    factors = [_factor(scatter[j], floor, everything) for j in range(len(mass))]
    likelihood, shares = 0.0, np.empty(len(mass))
    for n in range(len(deviations)):
        sample = deviations[n]  # iterating would hide that it is contiguous, and compile more
        seen = _columns(sample[0], False)
        if len(seen) == 0:
            continue
        for j in range(len(mass)):
            shares[j] = -np.inf
            if mass[j] > 0:
                whole = len(seen) == len(everything)
                lower = factors[j] if whole else _factor(scatter[j], floor, seen)
                shares[j] = math.log(mass[j]) + _log_density(lower, _whiten(lower, sample[j], seen))
        likelihood += _normalise(shares)
        for j in range(len(mass)):
            if shares[j] > 1e-16:
                completed = _complete(scatter[j], floor, sample[j])
                counts[j] += shares[j]
                _blend(seconds[j], 1.0, completed, shares[j], shares[j])
                for i in everything:
                    firsts[j, i] += shares[j] * completed[0][i]
    return likelihood
