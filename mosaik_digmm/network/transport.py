"""Carrying one round of messages between neighbours, and counting what that takes."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Traffic:
    """What the MPs of this process have sent. `bytes` counts payload only."""

    rounds: int = 0
    messages: int = 0
    bytes: int = 0


class Round:
    """The directed links in use in one round, as seen from the MPs hosted here.

    `links` holds (sender, receiver) pairs of MP positions, in an order that all MPs share.
    """

    def __init__(self, links: np.ndarray, hosted: np.ndarray) -> None:
        self.outgoing = links[np.isin(links[:, 0], hosted)]
        self.incoming = links[np.isin(links[:, 1], hosted)]
        self.sender_rows = np.searchsorted(hosted, self.outgoing[:, 0])
        self.receiver_rows = np.searchsorted(hosted, self.incoming[:, 1])


class Transport:
    """Fault-free links between MPs that all live in this process."""

    def begin_step(self, step: int) -> None:
        """Note that the messages from now on belong to `step`."""

    def exchange(self, links: Round, payload: np.ndarray, traffic: Traffic) -> np.ndarray:
        """Send one payload row per outgoing link; return one row per incoming link."""
        traffic.rounds += 1
        traffic.messages += len(payload)
        traffic.bytes += payload.nbytes
        return payload

    def close(self) -> None:
        """Release what the links hold."""
