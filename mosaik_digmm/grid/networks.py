"""Where a pandapower network comes from."""

import contextlib
import functools
import logging
import re
import threading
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
# What pandapower itself writes, as module.class. Whole packages would be too much: the import of
# numpy.f2py.__main__ runs a program, and builtins has eval.
_NETWORK_CLASSES = re.compile(
    r"""pandapower\.auxiliary\.pandapowerNet
    | pandapower\.(control|timeseries|protection)(\.[A-Za-z]\w*)*\.([A-Z]\w*|function|method)
    | pandas(\.core\.frame|\.core\.series)?\.(DataFrame|Series|\w*Index)
    | numpy\.(array|bool_?|(u?int|float)\d*|u?intc|u?longlong|function)
    | builtins\.(complex|tuple|set|frozenset|method)
    | geopandas\.geodataframe\.GeoDataFrame
    | shapely\.(Point|LineString|Polygon)
    | networkx\.(Multi)?(Di)?Graph""",
    re.VERBOSE,
)
_DECODING = threading.RLock()  # pandapower has one hook for all threads


def _foreign(entry: Any) -> str:
    """What is wrong with an entry of a network file that pandapower is about to decode, or ""."""
    if not (isinstance(entry, dict) and "_module" in entry and "_class" in entry):
        return ""
    name, content = f"{entry['_module']}.{entry['_class']}", entry.get("_object")
    if not _NETWORK_CLASSES.fullmatch(name) or "." in str(entry["_class"]):
        return f"names {name!r}, which is not part of a pandapower network. Loading could run code"
    is_table = entry["_class"] in ("DataFrame", "Series")
    if is_table and isinstance(content, str) and not content.lstrip().startswith(("{", "[")):
        return f"points to {content[:80]!r} in place of a table"
    return ""


@contextlib.contextmanager
def only_network_classes(origin: object) -> Iterator[None]:
    """pandapower imports any module that a file names. Refuse the foreign ones before it does.

    Its decoder's hook sees every entry, also those in strings within tables, controllers and Excel
    cells. A scan of the text would have to parse all these just as pandapower and pandas do.
    """
    problems = list[str]()

    def checked(entry: Any, *args: Any, **kwargs: Any) -> Any:
        if problem := _foreign(entry):
            problems.append(problem)
            raise InputError(problem)
        return decode(entry, *args, **kwargs)

    with _DECODING:
        decode, pp.io_utils.pp_hook = pp.io_utils.pp_hook, checked
        try:
            yield
        finally:
            pp.io_utils.pp_hook = decode
            if problems:  # pandapower catches some errors, and rewords others
                raise InputError(
                    f"{origin} {problems[0]}. Remove that from the network, such as a controller "
                    "of your own from net.controller, and save it again."
                ) from None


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
    origin = f"pandapower.networks.{function}"
    with only_network_classes(origin):  # many makers pass their arguments on to from_json
        try:
            with warnings.catch_warnings(), _uncompiled():
                warnings.simplefilter("ignore", DeprecationWarning)
                net = makers[function](**arguments)
            net = net[part] if isinstance(net, tuple | list) else net
        except (TypeError, ValueError, IndexError, KeyError) as error:
            raise InputError(
                f"{origin} failed: {error}. Check its arguments and the part."
            ) from None
    return require_network(net, origin)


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
    with only_network_classes(path):
        try:
            with _without_logging(logging.ERROR):  # pandapower logs what it then raises
                net = pp.from_json_string(text, convert=True)
        except Exception as error:  # pandapower raises all sorts, UserWarning among them
            raise InputError(
                f"{path} is no pandapower network ({error}). Save one with pandapower.to_json."
            ) from None
    return require_network(net, str(path))
