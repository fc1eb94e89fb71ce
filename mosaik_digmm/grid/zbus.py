"""The Z-bus fixed point V = V0 + Z conj(S / V), compiled.

Arrays are (node, case), with real and imaginary parts apart, so that the innermost loop runs
over cases in the processor's vector registers.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from mosaik_digmm._plumbing.kernel import kernel

_TOLERANCE_PU = 3e-8
# It slows down towards a voltage collapse, and goes on while its step halves in each round.
_ROUND_ITERATIONS, _MAX_ITERATIONS = 40, 1200
_LANES = 64  # cases that are iterated together, and stay in the cache


class Elimination(NamedTuple):
    """Z as a list of steps x[target] -= factor * x[source], from the admittances' LU factors.

    A node's current enters at `into` and its voltage leaves at `out_of`. A step whose target is
    its source scales it.
    """

    into: np.ndarray
    out_of: np.ndarray
    target: np.ndarray
    source: np.ndarray
    factor: np.ndarray


class Droops(NamedTuple):
    """Q(U) at `nodes`, with the voltage rise (node, node) per p.u. of reactive power."""

    nodes: np.ndarray
    rise: np.ndarray
    points_pu: np.ndarray


def elimination(lu: SuperLU) -> Elimination:
    pivots, every = lu.U.diagonal(), np.arange(lu.shape[0])
    lower = sparse.tril(lu.L, -1, "csc").tocoo()
    upper = sparse.triu(lu.U, 1, "csc").tocoo()
    places = (
        lu.perm_r,
        lu.perm_c,
        np.concatenate([lower.row, every, upper.row[::-1]]),
        np.concatenate([lower.col, every, upper.col[::-1]]),
    )
    factor = np.concatenate([lower.data, 1 / pivots, (upper.data / pivots[upper.row])[::-1]])
    into, out_of, target, source = (one.astype(np.int64) for one in places)
    return Elimination(into, out_of, target, source, factor)


@kernel
def iterate(
    z: Elimination,
    no_load: np.ndarray,
    start: np.ndarray,
    dependence: np.ndarray,
    reactive_per_volt: np.ndarray,
    droops: Droops,
    power: np.ndarray,
    q_range: np.ndarray,
    voltage: np.ndarray,
    q_droop: np.ndarray,
    converged: np.ndarray,
) -> None:
    """Fill `voltage` (part, node, case), `q_droop` (droop, case) and `converged` (case,).

    `power` has the rows P and Q of all free nodes, and then P and Q of the generators, which hold
    the first nodes at the voltage of `start`. `dependence` (node, 4) has the shares of P and Q
    that go with the voltage and with its square.
    """
    nodes, held, count = len(start), len(reactive_per_volt), power.shape[1]
    lanes = min(count, _LANES)
    v, x = np.empty((2, nodes, lanes)), np.empty((2, nodes, lanes))
    s, sag = np.empty((len(power), lanes)), np.empty((held, lanes))
    change, earlier, vm = np.empty(lanes), np.empty(lanes), np.empty(len(droops.nodes))
    u = droops.points_pu
    for first in range(0, count, _LANES):
        width = min(lanes, count - first)
        for row in range(len(power)):
            for k in range(width):
                s[row, k] = power[row, first + k]
        for n in range(nodes):
            for k in range(width):
                v[0, n, k], v[1, n, k] = start[n].real, start[n].imag

        earlier[:] = np.inf
        for iteration in range(1, _MAX_ITERATIONS + 1):
            for n in range(nodes):
                re, im, p, q = v[0, n], v[1, n], s[n], s[nodes + n]
                i_re, i_im = x[0, z.into[n]], x[1, z.into[n]]
                by_p, by_q = dependence[n, 0], dependence[n, 1]
                by_p2, by_q2 = dependence[n, 2], dependence[n, 3]
                if n >= held and by_p == 0 and by_q == 0 and by_p2 == 0 and by_q2 == 0:
                    for k in range(width):
                        inverse = 1 / (re[k] * re[k] + im[k] * im[k])
                        i_re[k] = (p[k] * re[k] + q[k] * im[k]) * inverse
                        i_im[k] = (p[k] * im[k] - q[k] * re[k]) * inverse
                    continue
                for k in range(width):
                    square = re[k] * re[k] + im[k] * im[k]
                    rise = np.sqrt(square) - 1
                    p_now = p[k] * (1 + by_p * rise + by_p2 * (square - 1))
                    q_now = q[k] * (1 + by_q * rise + by_q2 * (square - 1))
                    if n < held:
                        p_now += s[2 * nodes + n, k]
                        q_now += s[2 * nodes + held + n, k]
                    i_re[k] = (p_now * re[k] + q_now * im[k]) / square
                    i_im[k] = (p_now * im[k] - q_now * re[k]) / square

            for step in range(len(z.factor)):
                a, b = z.factor[step].real, z.factor[step].imag
                re, im = x[0, z.target[step]], x[1, z.target[step]]
                if z.target[step] == z.source[step]:
                    for k in range(width):
                        re[k], im[k] = a * re[k] - b * im[k], a * im[k] + b * re[k]
                    continue
                i_re, i_im = x[0, z.source[step]], x[1, z.source[step]]
                for k in range(width):
                    re[k] -= a * i_re[k] - b * i_im[k]
                    im[k] -= a * i_im[k] + b * i_re[k]

            for k in range(width):
                change[k] = 0.0
            for n in range(nodes):
                re, im, a, b = v[0, n], v[1, n], no_load[n].real, no_load[n].imag
                i_re, i_im = x[0, z.out_of[n]], x[1, z.out_of[n]]
                for k in range(width):
                    new_re, new_im = a + i_re[k], b + i_im[k]
                    change[k] += (new_re - re[k]) ** 2 + (new_im - im[k]) ** 2
                    re[k], im[k] = new_re, new_im

            for n in range(held):
                for k in range(width):
                    sag[n, k] = abs(start[n]) - np.sqrt(v[0, n, k] ** 2 + v[1, n, k] ** 2)
                    change[k] += nodes * sag[n, k] ** 2
            for n in range(held):
                for m in range(held):
                    for k in range(width):
                        s[2 * nodes + held + n, k] += reactive_per_volt[n, m] * sag[m, k]

            # Each droop is solved for the voltage that its own Q brings, so steep ones settle too.
            if len(droops.nodes) > 0:
                for k in range(width):
                    for d in range(len(vm)):
                        n = droops.nodes[d]
                        vm[d] = np.sqrt(v[0, n, k] ** 2 + v[1, n, k] ** 2)
                    for d in range(len(vm)):
                        most, before = q_range[d, first + k], q_droop[d, first + k]
                        alone, reach = vm[d] - droops.rise[d, d] * before, droops.rise[d, d] * most
                        fed = min(max((u[1] - alone) / (u[1] - u[0] + reach), 0.0), 1.0)
                        drawn = min(max((alone - u[2]) / (u[3] - u[2] + reach), 0.0), 1.0)
                        moved = most * (fed - drawn) - before
                        q_droop[d, first + k] += moved
                        s[nodes + droops.nodes[d], k] += moved
                        change[k] += nodes * (droops.rise[d, d] * moved) ** 2
                        for other in range(len(vm)):
                            vm[other] += droops.rise[other, d] * moved

            done = True
            for k in range(width):
                converged[first + k] = change[k] < nodes * _TOLERANCE_PU**2
                if iteration % _ROUND_ITERATIONS == 0:  # 0 marks a case that is given up
                    earlier[k] = change[k] if change[k] < earlier[k] / 2**2 else 0.0
                done &= converged[first + k] or earlier[k] == 0
            if done:
                break

        for part in range(2):
            for n in range(nodes):
                for k in range(width):
                    voltage[part, n, first + k] = v[part, n, k] if converged[first + k] else np.nan


@kernel
def largest(
    rows: np.ndarray, nodes: np.ndarray, weights: np.ndarray, voltage: np.ndarray, out: np.ndarray
) -> None:
    """Raise each out[row] to |w0 V[n0] + w1 V[n1]|: a bus's voltage, or the current at an end."""
    for term in range(len(rows)):
        found, one, other = out[rows[term]], nodes[term, 0], nodes[term, 1]
        a, b = weights[term, 0].real, weights[term, 0].imag
        c, d = weights[term, 1].real, weights[term, 1].imag
        re, im, re2, im2 = voltage[0, one], voltage[1, one], voltage[0, other], voltage[1, other]
        for k in range(len(found)):
            real = a * re[k] - b * im[k] + c * re2[k] - d * im2[k]
            imaginary = a * im[k] + b * re[k] + c * im2[k] + d * re2[k]
            size = np.sqrt(real * real + imaginary * imaginary)
            found[k] = found[k] if found[k] > size else size
