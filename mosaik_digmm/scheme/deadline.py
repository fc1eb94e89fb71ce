"""Taking a fleet through steps whose messages take time.

A step's sums are all formed or none is, so none is ever half finished. Which messages a step
takes does not depend on the data. So each kind of step is tried once on a copy of the fleet, and
the clock can tell beforehand how a step will end.
"""

import copy
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from mosaik_digmm.network.timed_network import CUT_OFF, FULL, TimedNetwork
from mosaik_digmm.network.timing import Messages, Recorder, Timed
from mosaik_digmm.network.transport import Traffic
from mosaik_digmm.scheme.observations import Observations

if TYPE_CHECKING:
    from mosaik_digmm.scheme.fleet import Fleet

_MOST_TRIALS_KEPT = 64


def timed_stretches(fleet: "Fleet", network: TimedNetwork, steps: range) -> Iterator[range]:
    """Split steps with the same links into runs that end alike, and set the network for each."""
    if steps.start < fleet.clock.first_step or isinstance(network.transport, Recorder):
        yield steps
        return
    is_paper = not fleet.model.KEEPS_DATA
    ends_history = is_paper and steps.start == fleet.clock.first_step
    if ends_history:  # EM takes as many sums as its data need
        network.log.append(network.links.nothing_sent())
        yield steps[:1]
        steps = steps[1:]
    elif is_paper and network.rewired:  # MPs that rejoin must catch up, however long that takes
        yield from _runs(fleet, network, steps[:1], None)
        steps = steps[1:]
    network.rewired = False
    yield from _runs(fleet, network, steps, fleet.settings.faults.deadline_seconds)


def _runs(
    fleet: "Fleet", network: TimedNetwork, steps: range, deadline_seconds: float | None
) -> Iterator[range]:
    from_last, start = range(steps.start - 1, steps.stop), steps.start
    due_counts = np.diff(fleet.clock.dues(from_last)).tolist()
    learnt = np.maximum(fleet.replay.learnt(from_last, fleet.clock), -1)
    kinds = list(zip(due_counts, np.diff(learnt).tolist(), strict=True))

    @cache
    def outcome(kind: tuple[int, int], step: int) -> tuple[float, Timed]:
        return _outcome(fleet, network, kind, step, deadline_seconds)

    while start < steps.stop:
        # A kind of step can be tried only when the fleet has come to it.
        tolerance, rows = FULL, list[Timed]()
        for step in range(start, steps.stop):
            kind = kinds[step - steps.start]
            if rows and _key(network, kind) not in network.trials:
                break
            own_tolerance, row = outcome(kind, step if network.links.are_random else 0)
            if rows and own_tolerance != tolerance:
                break
            tolerance = own_tolerance
            rows.append(row)
        before = network.traffic
        network.traffic = Traffic()  # the clock's count takes its place
        network.run_to(tolerance)
        yield range(start, start + len(rows))
        network.traffic = Traffic(
            before.rounds + sum(row.rounds for row in rows),
            before.messages + sum(row.messages for row in rows),
            before.bytes + sum(row.bytes for row in rows),
        )
        network.log += rows
        start += len(rows)


def _key(network: TimedNetwork, kind: tuple[int, int]) -> tuple:
    return network.down, network.rewired, kind


def _outcome(
    fleet: "Fleet",
    network: TimedNetwork,
    kind: tuple[int, int],
    step: int,
    deadline_seconds: float | None,
) -> tuple[float, Timed]:
    """The least tolerance to which all the step's sums come in time, and what that takes."""
    key = _key(network, kind)
    if key not in network.trials:
        if len(network.trials) >= _MOST_TRIALS_KEPT:
            network.trials.clear()
        tolerances = network.tolerances if deadline_seconds else ()
        network.trials[key] = {one: _trial(fleet, network, one) for one in (FULL, *tolerances)}
    trials = network.trials[key]
    full = network.links.time(trials[FULL], step, deadline_seconds)
    if full.finished:
        return FULL, full
    for tolerance in network.tolerances:
        if (early := network.links.time(trials[tolerance], step, deadline_seconds)).finished:
            return tolerance, early._replace(finished=False, needed_seconds=full.needed_seconds)
    if fleet.settings.masks_sums(network.owners):
        # A sum that some had heard could be set against a later one, so none is begun.
        return CUT_OFF, network.links.nothing_sent(full.needed_seconds)
    return CUT_OFF, full


def _trial(fleet: "Fleet", network: TimedNetwork, tolerance: float) -> Messages:
    """The messages of the fleet's next step."""
    left_out: dict[int, object] = {id(network.trials): {}, id(network.log): []}
    twin, twin_network = copy.deepcopy((fleet, network), left_out)
    twin_network.transport = recorder = Recorder()
    twin_network.run_to(tolerance)
    step, input_count = range(twin.step, twin.step + 1), len(twin.settings.inputs)
    twin.measured_until[:] = twin.step  # or it would warn of a history with no power
    twin.run(Observations.blank(step, len(twin.sites), twin.clock, input_count))
    return recorder.messages()
