"""Running a sweep's cases side by side, on the local cores or on a Dask cluster.

Both ways yield each case's number and row as it ends. A case that fails has a row with `error`.
"""

import contextlib
import itertools
import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from typing import Any, TypeVar

import psutil

from mosaik_digmm.errors import DigmmWarning, RunError, import_extra

Row = dict[str, Any]
Case = TypeVar("Case")

_CONNECT_SECONDS = 10
_SILENCE_SECONDS = 120  # of the scheduler
_PATIENCE_SECONDS = 120  # with a cluster that has no workers
_FETCH_SECONDS = 30
_POLL_SECONDS = 0.1
_CASES_PER_THREAD = 4  # the scheduler holds a copy of the data for each case that it is sent
_MAX_WINDOWS_WORKERS = 61  # ProcessPoolExecutor refuses more


class WorkersLost(RunError):
    """No more cases can run."""


def failure(error: BaseException) -> Row:
    return {"error": f"{type(error).__name__}: {error}"}


def _prepare_worker() -> None:
    warnings.simplefilter("ignore", DigmmWarning)  # they come back in the rows, to be shown once
    _die_with_parent()


def _die_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _process_count(workers: int | None, cases: int) -> int:
    own = psutil.Process()
    cores = len(own.cpu_affinity()) if hasattr(own, "cpu_affinity") else os.cpu_count()
    count = min(workers or cores or 1, cases)
    return min(count, _MAX_WINDOWS_WORKERS) if sys.platform == "win32" else count


def on_cores(
    run: Callable[[Case], Row], cases: Mapping[int, Case], workers: int | None
) -> Iterator[tuple[int, Row]]:
    # Not joblib: its workers outlive a killed sweep, a worker that dies ends all cases, and with
    # one worker it runs them in this process.
    pool = futures.ProcessPoolExecutor(
        _process_count(workers, len(cases)), multiprocessing.get_context("spawn"), _prepare_worker
    )
    numbers, orphans = {}, dict(cases)
    try:
        started = pool.submit(os.getpid)  # if even this fails, no case is to blame
        with contextlib.suppress(futures.BrokenExecutor):
            for number, case in cases.items():
                numbers[pool.submit(run, case)] = number
        if started.exception():
            raise WorkersLost(
                "The sweep's worker processes ended as they started. In a script, call sweep "
                'under `if __name__ == "__main__":`, and run the script from a file.'
            )
        for future in futures.as_completed(numbers):
            error = future.exception()
            if len(cases) == 1 or not isinstance(error, futures.BrokenExecutor):
                del orphans[numbers[future]]
                yield numbers[future], failure(error) if error else future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    # A worker that dies takes all open cases with it. Halving them finds the one to blame.
    left = list(orphans.items())
    middle = len(left) // 2
    for half in (left[:middle], left[middle:]):
        if half:
            yield from on_cores(run, dict(half), workers)


def on_cluster(
    run: Callable[[Case], Row], cases: Mapping[int, Case], address: str
) -> Iterator[tuple[int, Row]]:
    distributed = import_extra("distributed", "cluster", "A sweep with --scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:  # TypeError: tls:// without certificates
        raise WorkersLost(
            f"No Dask scheduler answers at {address}: {error}. Check the address."
        ) from None
    with client:
        try:
            yield from _feed(client, run, cases, address)
        except Exception as error:
            # What a client raises once it has lost its scheduler depends on how far it has closed.
            if client.status == "running" and not isinstance(
                error, OSError | futures.CancelledError
            ):
                raise
            raise WorkersLost(
                f"The Dask scheduler at {address} has stopped, restarted or dropped the sweep. "
                "Check its log, and that it runs."
            ) from None


def _feed(
    client: Any, run: Callable[[Case], Row], cases: Mapping[int, Case], address: str
) -> Iterator[tuple[int, Row]]:
    """Poll, because Dask's own ways to wait never end once the last worker has gone."""
    unsent, left = iter(cases.items()), len(cases)
    numbers: dict[Any, int] = {}
    staffed_at = time.monotonic()
    while left:
        if threads := sum(client.nthreads(callback_timeout=_SILENCE_SECONDS).values()):
            staffed_at = time.monotonic()
        elif time.monotonic() - staffed_at > _PATIENCE_SECONDS:
            raise WorkersLost(
                f"The Dask scheduler at {address} has had no workers for {_PATIENCE_SECONDS:g} s. "
                "Start some, or see in their logs why they ended."
            )
        room = max(_CASES_PER_THREAD * max(threads, 1) - len(numbers), 0)
        for number, case in itertools.islice(unsent, room):
            numbers[client.submit(run, case, pure=False)] = number
        time.sleep(_POLL_SECONDS)
        for future in [future for future in numbers if future.done()]:
            if (row := _fetch(future)) is not None:
                yield numbers.pop(future), row
                future.release()  # or Dask would run it again when its worker leaves
                left -= 1


def _fetch(future: Any) -> Row | None:
    """Return None if the row was lost with its worker. Dask then runs the case again."""
    try:
        return future.result(timeout=_FETCH_SECONDS)
    except Exception as error:
        if future.status == "error":
            return failure(error)
        if isinstance(error, TimeoutError):
            return None
        raise
