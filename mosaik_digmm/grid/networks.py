"""Where a pandapower network comes from."""

import contextlib
import functools
import logging
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks

from mosaik_digmm.errors import InputError, import_extra, suggest
from mosaik_digmm.grid.checks import require_network
from mosaik_digmm.reader.tables import read_text

_OTHER_FORMATS = {".xlsx": "from_excel", ".p": "from_pickle", ".pkl": "from_pickle"}


@contextlib.contextmanager
def _without_logging(level: int) -> Iterator[None]:
    disabled = logging.root.manager.disable
    logging.disable(level)
    try:
        yield
    finally:
        logging.disable(disabled)


@contextlib.contextmanager
def _uncompiled() -> Iterator[None]:
    """Some networks come with one power flow, for which pandapower would compile for seconds."""
    installed = pp.auxiliary.NUMBA_INSTALLED
    pp.auxiliary.NUMBA_INSTALLED = False
    try:
        with _without_logging(logging.WARNING):  # that numba is missing
            yield
    finally:
        pp.auxiliary.NUMBA_INSTALLED = installed


def build_network(function: str, arguments: Mapping[str, Any], part: int = 0) -> pp.pandapowerNet:
    """Call a function of pandapower.networks; `part` picks one net if it returns several."""
    makers = {
        name: maker
        for name, maker in vars(pandapower.networks).items()
        if callable(maker) and getattr(maker, "__module__", "").startswith("pandapower.networks")
    }
    if function not in makers:
        raise InputError(f"pandapower.networks has no '{function}'. {suggest(function, makers)}")
    try:
        with warnings.catch_warnings(), _uncompiled():
            warnings.simplefilter("ignore", DeprecationWarning)
            net = makers[function](**arguments)
        net = net[part] if isinstance(net, tuple | list) else net
    except (TypeError, ValueError, IndexError, KeyError) as error:
        raise InputError(
            f"pandapower.networks.{function} failed: {error}. Check its arguments and the part."
        ) from None
    return require_network(net, f"pandapower.networks.{function}")


@functools.lru_cache(maxsize=2)
def simbench_network(code: str) -> pp.pandapowerNet:
    """It takes seconds to load, so all callers share one: copy it before a change."""
    simbench = import_extra("simbench", "simbench", "A SimBench code")
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise InputError(f"SimBench has no grid '{code}'. {suggest(code, codes)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return simbench.get_simbench_net(code)


def read_network(path: Path) -> pp.pandapowerNet:
    """Read a file written by pandapower.to_json."""
    if reader := _OTHER_FORMATS.get(path.suffix.lower()):
        raise InputError(
            f"{path} is not JSON. Read it with pandapower.{reader}, and save it with "
            "pandapower.to_json."
        )
    text = read_text(path)
    try:
        with _without_logging(logging.ERROR):  # pandapower logs what it then raises
            net = pp.from_json_string(text, convert=True)
    except Exception as error:  # pandapower raises all sorts, UserWarning among them
        raise InputError(
            f"{path} is no pandapower network ({error}). Save one with pandapower.to_json."
        ) from None
    return require_network(net, str(path))
