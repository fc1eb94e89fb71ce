import ast
import dataclasses
import inspect
import pkgutil
import subprocess
import sys
import types
from importlib import metadata

import numpy as np
import pytest
import typer
from support import ROOT, command, write_scenario

import mosaik_digmm as digmm
from mosaik_digmm._plumbing.settings import known_keys
from mosaik_digmm.cli import app
from mosaik_digmm.grid.hosting import HostingLimit
from mosaik_digmm.network.transport import Traffic
from mosaik_digmm.reserve.handover import PypsaTables
from mosaik_digmm.results.bids import DayBids
from mosaik_digmm.scenario.keys import Scenario
from mosaik_digmm.studies.audit.auditing import Audit
from mosaik_digmm.studies.hosting import Hosting

PACKAGE = ROOT / "mosaik_digmm"
LAYERS = [
    {"errors"},
    {"_plumbing"},
    {"estimators", "network", "common"},
    {"scheme"},
    {"reserve", "grid", "reader"},
    {"providers"},
    {"simulators"},
    {"scenario"},
    {"results"},
    {"report", "cosim"},
    {"studies"},
    {"cli"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
# The manual shows their attributes, but not how to make one.
RETURNED = {
    "audit": Audit,
    "backtest": digmm.Results,
    "bid": DayBids,
    "hosting": Hosting,
    "hosting.at_risk": HostingLimit,
    "Scheme.run": digmm.Prediction,
    "Scheme.traffic": Traffic,
    "to_pypsa": PypsaTables,
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_the_layers_and_mosaik_stays_in_the_adapters():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *below in (module.split(".") for module in imports(path)):
            if top == "mosaik_digmm":
                assert HEIGHT[below[0] if below else "__init__"] <= HEIGHT[own], path
            elif top.startswith("mosaik"):
                assert HEIGHT[own] >= HEIGHT["simulators"], path


def parameters(function):
    found = inspect.signature(function).parameters.values()
    bare = [
        p.replace(annotation=p.empty)
        for p in found
        if not p.name.startswith("_") and p.name != "self"
    ]
    opaque = (types.FunctionType, np.ndarray)  # their text differs from run to run
    bare = [p.replace(default=...) if isinstance(p.default, opaque) else p for p in bare]
    positional = [p for p in bare if p.kind < p.KEYWORD_ONLY]
    keywords = sorted((p for p in bare if p.kind >= p.KEYWORD_ONLY), key=lambda p: (p.kind, p.name))
    return str(inspect.Signature(positional + keywords))


def public_api():
    for name in digmm.__all__:
        thing = getattr(digmm, name)
        if not inspect.isclass(thing):
            yield name + parameters(thing)
        elif issubclass(thing, Exception):
            yield f"{name} < {', '.join(base.__name__ for base in thing.__bases__)}"
        elif hasattr(thing, "model_fields"):
            yield from (
                f"{name}.{key}={field.default!r}" for key, field in thing.model_fields.items()
            )
        else:
            if thing not in RETURNED.values():
                yield name + parameters(thing)
            fields = (
                {f.name for f in dataclasses.fields(thing)}
                if dataclasses.is_dataclass(thing)
                else ()
            )
            for member in sorted(key for key in vars(thing) if key[0] != "_" and key not in fields):
                value = getattr(thing, member)
                yield f"{name}.{member}" + (parameters(value) if callable(value) else "")


def returned_types():
    for function, kind in RETURNED.items():
        names = [field.name for field in dataclasses.fields(kind)]
        properties = inspect.getmembers(kind, lambda value: isinstance(value, property))
        names += [name for name, _ in properties]
        shown = sorted(name for name in names if not name.startswith("_"))
        yield " ".join([f"{function} ->", *shown])


def commands_and_attributes():
    for name, one in typer.main.get_command(app).commands.items():
        for parameter in one.params:
            is_option = parameter.param_type_name == "option"
            yield f"digmm {name} {parameter.opts[0] if is_option else parameter.metavar}"
    yield from (f"scenario {key}" for key in known_keys(Scenario))
    for name, config in digmm.sim_config().items():
        simulator = pkgutil.resolve_name(config["python"])
        yield " ".join([f"mosaik {name}", *sorted(getattr(simulator, "START_PARAMS", ()))])
        for model, table in simulator.MODELS.items():
            names = table.params | table.inputs | table.optional_inputs | table.outputs
            yield " ".join([f"mosaik {name}.{model}", *sorted(names)])


def test_the_public_surface_is_pinned():
    """A line may be added, or extended by an optional part. Any other change needs an upgrade step.

    tests/test_docs.py checks that the manual shows these names.
    """
    pinned = (ROOT / "tests" / "public_surface.txt").read_text().splitlines()
    found = [*public_api(), *returned_types(), *commands_and_attributes()]
    assert sorted(found) == sorted(pinned)
    assert dir(digmm) == sorted(digmm.__all__)


def test_the_version_is_the_installed_one(capsys):
    assert command("--version") is None
    assert capsys.readouterr().out == f"mosaik-digmm {metadata.version('mosaik-digmm')}\n"


def test_help_loads_no_heavy_library():
    code = "import sys, mosaik_digmm.cli; print(*{'numpy', 'pandas', 'mosaik'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""


@pytest.mark.parametrize(
    ("module", "extra", "arguments"),
    [
        ("zmq", "participant", ["run", "--set", "processes=participants"]),
        (
            "distributed",
            "cluster",
            ["sweep", "--vary", "lead=1", "--scheduler", "tcp://127.0.0.1:1"],
        ),
    ],
)
def test_a_missing_extra_gets_a_one_line_hint(module, extra, arguments, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, module, None)
    said = command(arguments[0], write_scenario(tmp_path), *arguments[1:], "--out", tmp_path)
    assert f"[{extra}]" in said
    assert "\n" not in said
