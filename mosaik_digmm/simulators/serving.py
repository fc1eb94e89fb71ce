"""A simulator as a process of its own, whose failure fails the run."""

import contextlib
import functools
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import mosaik_api_v3
from mosaik_api_v3.connection import EndOfRequests

from mosaik_digmm.errors import DigmmError, open_warnings_file
from mosaik_digmm.simulators.lifeline import LINK_LOST, lifeline


def serve(simulator: mosaik_api_v3.Simulator, arguments: list[str]) -> int:
    """Talk to mosaik as `arguments` say ([--remote] HOST:PORT), and return the exit code."""
    # mosaik only logs a remote exception during the run, and returns as if all were well.
    # A closed connection is what it raises for.
    for name in ("setup_done", "step", "get_data"):
        setattr(simulator, name, _exit_on_error(getattr(simulator, name), type(simulator).__name__))
    sys.argv[1:] = arguments
    open_warnings_file()
    try:
        with lifeline(simulator):
            code = mosaik_api_v3.start_simulation(simulator, configure_logging=False)
    except EndOfRequests:
        sys.exit(LINK_LOST)
    except RuntimeError as error:  # such as no word from mosaik in time
        sys.exit(f"Error: {error}.")
    if simulator.mosaik is None:  # the API passes over a refused connection in silence
        sys.exit(
            f"Error: No mosaik at {' '.join(arguments)}. Start it first, or wait with --remote."
        )
    return code


def _exit_on_error(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    @functools.wraps(method)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        with _exiting(name):
            return method(*args, **kwargs)

    @functools.wraps(method)
    def guarded_generator(*args: Any, **kwargs: Any) -> Any:
        with _exiting(name):
            return (yield from method(*args, **kwargs))

    # A method that asks mosaik something is a generator, and the API must see it as one.
    return guarded_generator if inspect.isgeneratorfunction(method) else guarded


@contextlib.contextmanager
def _exiting(name: str) -> Iterator[None]:
    try:
        yield
    except DigmmError as error:
        print(f"Error in {name}: {error}", file=sys.stderr, flush=True)
        sys.exit(1)
    except Exception:
        traceback.print_exc()
        sys.exit(1)
