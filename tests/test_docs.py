"""The docs' examples run, and their tables are complete."""

import doctest
import inspect
import pkgutil
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, command, first_hours, inside_band, predict, real_wind, write_wind

import mosaik_digmm as digmm
from mosaik_digmm._plumbing.settings import known_keys
from mosaik_digmm.cosim.participants import ParticipantFile
from mosaik_digmm.scenario.keys import Scenario
from mosaik_digmm.scheme import replay
from mosaik_digmm.scheme.models import MODELS

DOCS = ROOT / "docs"


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorial.md",
        *(
            pytest.param(
                f"docs/guides/{page.name}",
                marks=[pytest.mark.slow] * (page.stem in ("communication", "hosting", "system")),
            )
            for page in sorted(DOCS.glob("guides/*.md"))
        ),
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """A TOML block is saved under the name in its first line. The README's shell is run by CI."""
    monkeypatch.chdir(tmp_path)
    write_wind(tmp_path / "wind", first_hours(real_wind(), 1200))
    namespace, ran = {"__name__": "example"}, 0
    for language, text in blocks(ROOT / page):
        if language == "toml":
            Path(text.split()[1]).write_text(text)
        elif language == "python":
            exec(text, namespace)
            ran += 1
        elif language == "sh" and page != "README.md":
            for line in text.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert (program, command(*arguments)) == ("digmm", None)
                ran += 1
    assert ran


def test_the_model_of_the_architecture_page_runs(monkeypatch):
    exec(blocks(DOCS / "method/architecture.md")[-1][1], namespace := {})
    monkeypatch.setitem(MODELS, "normal", namespace["Normal"])
    wind = digmm.synthetic_wind(3, 1500)
    assert 0.9 < inside_band(wind, predict(wind, model="normal")).mean() < 0.99


def public_things():
    for thing in (getattr(digmm, name) for name in digmm.__all__):
        yield thing
        if inspect.isclass(thing):
            own = (value for name, value in vars(thing).items() if not name.startswith("_"))
            yield from (one for one in own if inspect.isfunction(one) or isinstance(one, property))


def test_public_names_have_docstrings_that_name_their_parameters():
    assert [thing for thing in public_things() if not inspect.getdoc(thing)] == []
    for thing in (getattr(digmm, name) for name in digmm.__all__):
        if thing is digmm.Results or (inspect.isclass(thing) and issubclass(thing, Exception)):
            continue
        # A plot takes the results, and pydantic's classes take their fields.
        names = getattr(thing, "model_fields", None) or inspect.signature(thing).parameters
        names = [name for name in names if name not in ("results", "found") and name[0] != "_"]
        assert [name for name in names if name not in thing.__doc__] == [], thing


def test_the_docstrings_examples_run():
    modules = {inspect.getmodule(thing) for thing in public_things()} - {None} | {replay}
    failed, tried = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert (failed, tried > 10) == (0, True)


def test_every_attribute_is_listed_with_its_meaning():
    page = (DOCS / "reference/simulators.md").read_text(encoding="utf-8")
    for config in digmm.sim_config().values():
        for table in pkgutil.resolve_name(config["python"]).MODELS.values():
            for kind in (table.params, table.inputs, table.optional_inputs, table.outputs):
                for name, meaning in kind.items():
                    assert re.search(f"`{re.escape(name)}`.* \\| {re.escape(meaning)} \\|", page), (
                        name
                    )


def test_every_key_and_public_name_is_listed():
    keys = "".join(
        (DOCS / "reference" / name).read_text(encoding="utf-8")
        for name in ("scenario-files.md", "participants.md")
    )
    for key in (*known_keys(Scenario), *known_keys(ParticipantFile)):
        assert re.search(rf"[`.\[]{key.rpartition('.')[2]}[`\]]", keys), key
    api = (DOCS / "reference/api.md").read_text(encoding="utf-8")
    assert [name for name in digmm.__all__ if f"`{name}" not in api] == []


def test_the_readmes_links_lead_somewhere_and_the_index_lists_every_page():
    """The strict build of the site checks the manual's own links."""
    for target in re.findall(
        r"\]\(([^)#:]+)[)#]", (ROOT / "README.md").read_text(encoding="utf-8")
    ):
        assert (ROOT / target).exists(), target
    index = (DOCS / "index.md").read_text(encoding="utf-8")
    pages = (page.relative_to(DOCS).as_posix() for page in DOCS.glob("*/*.md"))
    assert [page for page in pages if f"]({page})" not in index] == []


def test_the_accuracy_benchmark_runs(tmp_path, capsys):
    wind = first_hours(real_wind().select(real_wind().sites[:3]), 1200)
    folder, table = write_wind(tmp_path, wind), tmp_path / "table.csv"
    for name in ("operator_p10.csv", "operator_p90.csv"):  # an operator who knows the outcome
        wind.actual_mw.iloc[:, :2].to_csv(folder / name)
    methods = [f"--method={name}" for name in ("refined", "bins", "trees")]
    timings = ["--lead", 1, "--gate", "11:00", "--market-zone", "UTC"]
    assert (
        command("script", "benchmark_accuracy", folder, *timings, *methods, "--csv", table) is None
    )
    assert "Over trees, mean of the cases" in capsys.readouterr().out
    found = pd.read_csv(table, index_col=["timing", "method"])
    loss = found["pinball"]
    assert loss["lead 1", "trees"] < 0.6 * loss["lead 1", "bins"]
    assert loss["gate 11:00", "trees"] > 0.7 * loss["gate 11:00", "bins"]  # it cannot see ahead
    assert found.loc[("lead 1", "operator"), ["pinball_p10_p90", "cover80"]].tolist() == (
        pytest.approx([0, 1], abs=1e-6)
    )
    deciles = [level / 10 for level in range(1, 10)]
    ours = digmm.backtest(wind, model="bins", lead_hours=1, quantiles=deciles).quantiles
    ours = ours[ours.time >= wind.actual_mw.index[984]].set_index(["time", "site"])
    miss = ours.rsub(wind.actual_mw.stack().rename_axis(["time", "site"]).loc[ours.index], axis=0)
    miss = miss.div(wind.rating_mw, axis=0, level="site")
    assert loss["lead 1", "bins"] == pytest.approx(
        (miss * deciles - miss.clip(upper=0)).mean(axis=None), rel=1e-3
    )


def test_the_case_study_runs(tmp_path):
    assert (
        command("script", "paper_case_study", "--sites", 3, "--hours", 200, "--out", tmp_path)
        is None
    )
    divergences = [
        float(row.split(",")[1]) for row in (tmp_path / "agreement.csv").read_text().split()[1:]
    ]
    assert max(divergences) < 9.83e-12
    assert len(list(tmp_path.glob("*.png"))) == 4
