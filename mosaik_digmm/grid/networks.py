"""Where a pandapower network comes from."""

import functools
import logging
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks

from mosaik_digmm.errors import InputError, import_extra, suggest
from mosaik_digmm.grid.checks import require_network
from mosaik_digmm.reader.tables import read_text

_OTHER_FORMATS = {".xlsx": "from_excel", ".p": "from_pickle", ".pkl": "from_pickle"}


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
        with warnings.catch_warnings():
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
    text, disabled = read_text(path), logging.root.manager.disable
    logging.disable(logging.ERROR)  # pandapower logs what it then raises
    try:
        net = pp.from_json_string(text, convert=True)
    except Exception as error:  # pandapower raises all sorts, UserWarning among them
        raise InputError(
            f"{path} is no pandapower network ({error}). Save one with pandapower.to_json."
        ) from None
    finally:
        logging.disable(disabled)
    return require_network(net, str(path))
