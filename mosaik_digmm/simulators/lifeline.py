"""End a simulator's process once its link to mosaik is gone.

mosaik's API notices a closed link only between two requests, and a reset one never: the reset
ends its reader task, and it goes on waiting for the next request.
"""

import contextlib
import os
import socket
import sys
import threading
from collections.abc import Iterator
from typing import Any

from mosaik_digmm.simulators.mosaik_internals import socket_to_mosaik

LINK_LOST = "Error: The link to mosaik is gone, so this simulator ends. See why mosaik stopped."

_WATCH_SECONDS = 0.5
_GRACE_SECONDS = 3  # mosaik also closes the link after an ordinary stop


@contextlib.contextmanager
def lifeline(simulator: Any) -> Iterator[None]:
    """Watch from a thread, as a step may be busy or waiting for a neighbour."""
    ended = threading.Event()
    threading.Thread(target=_watch, args=(simulator, ended), daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _watch(simulator: Any, ended: threading.Event) -> None:
    while simulator.mosaik is None or _is_open(socket_to_mosaik(simulator)):
        if ended.wait(_WATCH_SECONDS):
            return
    if not ended.wait(_GRACE_SECONDS):
        with contextlib.suppress(OSError):  # the terminal may have gone with mosaik
            print(LINK_LOST, file=sys.stderr, flush=True)
        os._exit(1)


def _is_open(shared: Any) -> bool:
    try:
        with shared.dup() as link:
            return bool(link.recv(1, socket.MSG_PEEK))
    except BlockingIOError:
        return True
    except OSError:
        return False
