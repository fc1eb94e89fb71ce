"""The edges of the MPs' graph as mosaik entities, for a network simulator to drive."""

import math
from collections.abc import Sequence

from mosaik_digmm.errors import InputError
from mosaik_digmm.network.faults import link_between
from mosaik_digmm.network.timed_network import TimedNetwork
from mosaik_digmm.simulators.base import ModelTable
from mosaik_digmm.simulators.inputs import StepInputs

UP, DELAY, LOSS = "up", "delay[s]", "loss"
LINK = ModelTable(
    params={"sites": "The two sites at the ends of an edge of the graph"},
    optional_inputs={
        UP: "False or 0 while it is down",
        DELAY: "Of each message, one way",
        LOSS: "The chance that a message is lost. At 1 the link is down",
    },
    outputs={"traffic[B]": "This step's payload, both ways together"},
    held=(UP, DELAY, LOSS),
)


def checked_ends(sid: str, sites: Sequence[str] | None) -> tuple[str, str]:
    if not isinstance(sites, list | tuple) or len(sites) != 2:
        raise InputError(f"A Link of {sid} has sites={sites!r}. Give the two at its ends.")
    return str(sites[0]), str(sites[1])


class DrivenLinks:
    """An input that is missing leaves its link as the settings have it."""

    def __init__(self, sid: str, ends: dict[str, tuple[str, str]], network: TimedNetwork) -> None:
        self._sid, self._network = sid, network
        self.edge_of: dict[str, int] = {}
        for eid, (a, b) in ends.items():
            link = link_between(network.graph, network.sites, a, b, f"{sid}.{eid}")
            edge = int(network.links.edge_of[link])
            if edge in self.edge_of.values():
                raise InputError(f"{sid} has two Links of '{a}' and '{b}'. One serves both ways.")
            self.edge_of[eid] = edge
        self._delay_seconds = network.links.delay_seconds.copy()
        self._loss = network.links.loss.copy()

    def take(self, inputs: StepInputs) -> None:
        links, down = self._network.links, set()
        links.delay_seconds[:], links.loss[:] = self._delay_seconds, self._loss
        for eid, edge in self.edge_of.items():
            up, delay_seconds, loss = (inputs.numbers([eid], one)[0] for one in (UP, DELAY, LOSS))
            if delay_seconds < 0 or math.isinf(delay_seconds):
                raise InputError(
                    f"{self._sid}.{eid}: '{DELAY}' is {delay_seconds}. Give a finite time of 0 or "
                    f"more, or set '{UP}' to False."
                )
            if loss < 0 or loss > 1:
                raise InputError(f"{self._sid}.{eid}: '{LOSS}' is {loss}. Give 0 to 1.")
            if not math.isnan(delay_seconds):
                links.delay_seconds[edge] = delay_seconds
            if loss < 1:
                links.loss[edge] = loss
            if up == 0 or loss == 1:
                down.add(links.edges[edge])
        self._network.driven_down = frozenset(down)
