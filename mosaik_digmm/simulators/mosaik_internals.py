"""All that is needed of mosaik beyond its documented interface. A test pins each part."""

import math
from typing import Any

import mosaik_api_v3


def end_of_run(simulator: mosaik_api_v3.Simulator) -> float:
    """The `until` of `world.run`, in ticks. It is inf in a process other than mosaik's."""
    return getattr(getattr(simulator.mosaik, "world", None), "until", math.inf)


def socket_to_mosaik(simulator: Any) -> Any:
    """That of a simulator in a process of its own, once it is connected."""
    return simulator.mosaik._channel._writer.get_extra_info("socket")


def mark_shut_down(world: Any) -> None:
    """Keep a world whose simulators were ended by force from warning that it never was."""
    world._async_world._shutdown_performed = True
