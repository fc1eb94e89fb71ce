"""A mosaik world that neither hangs nor leaves processes behind when a simulator dies."""

import asyncio
import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import mosaik
import psutil
from mosaik.exceptions import ConnectionClosedError, ScenarioError, SimulationError
from mosaik_api_v3.connection import RemoteException

from mosaik_digmm.errors import RunError
from mosaik_digmm.simulators.mosaik_internals import mark_shut_down

_FAILURES = (
    asyncio.CancelledError,
    ConnectionClosedError,
    ConnectionError,
    RemoteException,
    ScenarioError,
    SimulationError,
)
_START_SECONDS = 300  # a separate process may have to compile first
_WATCH_SECONDS = 0.2
_KILL_SECONDS = 5
_TERMINATIONS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


class SupervisedWorld(mosaik.World):
    """Use it in a `with` block, which turns a simulator's failure into a RunError."""

    def __init__(self, config: dict[str, Any], time_resolution: float) -> None:
        super().__init__(
            config,
            {"start_timeout": _START_SECONDS},
            time_resolution=time_resolution,
            skip_greetings=True,
            configure_logging=False,
        )
        self._commands = {name for name, entry in config.items() if "cmd" in entry}
        self._known = set(psutil.Process().children())
        self._processes: dict[psutil.Process, str] = {}
        self._starting, self._dead = "", ""
        # When a simulator fails, asyncio would list every task of the others as well.
        self.loop.set_exception_handler(lambda loop, context: None)
        self._watchdog = self.loop.create_task(self._watch())

    def start(self, starter: Any, /, sim_id: str | None = None, **params: Any) -> Any:
        self._starting = (sim_id or starter) if starter in self._commands else ""
        try:
            return super().start(starter, sim_id, **params)
        finally:
            self._adopt()
            self._starting = ""

    def _adopt(self) -> None:
        if not self._starting:
            return
        for child in set(psutil.Process().children()) - self._known:
            self._processes.setdefault(child, self._starting)

    async def _watch(self) -> None:
        """mosaik waits for ever on a process that dies between two requests."""
        while not self._dead:
            await asyncio.sleep(_WATCH_SECONDS)
            self._adopt()
            self._dead = next((n for p, n in self._processes.items() if _has_ended(p)), "")
        self._cancel_all()

    def _cancel_all(self) -> None:
        for task in asyncio.all_tasks(self.loop):
            task.cancel()

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> Any:
        self._watchdog.cancel()
        if error and self._processes:
            self.kill_processes()
            self._cancel_all()
        with contextlib.suppress(*_FAILURES):
            self.shutdown()
        self.kill_processes()
        mark_shut_down(self)
        self.loop.close()
        psutil.wait_procs(self._processes, timeout=0)  # else they linger until garbage is collected
        if isinstance(error, _FAILURES):
            cause = f"The process of '{self._dead}' has ended" if self._dead else str(error)
            cause = " ".join(cause.split()).rstrip(".")
            raise RunError(f"{cause[:1].upper()}{cause[1:]}.") from None

    def kill_processes(self) -> None:
        self._adopt()
        for process in self._processes:
            with contextlib.suppress(psutil.Error):
                process.kill()
        # Not psutil's wait: mosaik 3.7 leaves the exit codes to asyncio, which must find them.
        deadline = time.monotonic() + _KILL_SECONDS
        while not all(map(_has_ended, self._processes)) and time.monotonic() < deadline:
            time.sleep(0.01)


@contextlib.contextmanager
def before_termination(*steps: Callable[[], object]) -> Iterator[None]:
    """Take `steps` when SIGTERM or SIGHUP comes, and then end by that signal.

    A signal that the program handles or ignores, as under nohup, is left to it.
    """

    def terminate(number: int, frame: object) -> None:
        try:
            for step in steps:
                step()
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
            os._exit(128 + number)  # a container's first process outlives the signal

    may_handle = threading.current_thread() is threading.main_thread()
    taken = [n for n in _TERMINATIONS if may_handle and signal.getsignal(n) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, terminate)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _has_ended(process: psutil.Process) -> bool:
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
