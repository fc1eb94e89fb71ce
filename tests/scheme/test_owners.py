"""Sites of one owner share everything, and between owners only masked sums cross."""

import itertools
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from support import OWN_MODELS, assert_same, inside_band, predict, with_gaps, write_wind

import mosaik_digmm as digmm
from mosaik_digmm.network.graph import largest_part
from mosaik_digmm.network.masking import MaskedSum
from mosaik_digmm.network.network import Network
from mosaik_digmm.reader.tables import read_sites
from mosaik_digmm.scheme.state import SavedState

WIND = digmm.synthetic_wind(6, 330, seed=8)
A, B, C, D, E, F = WIND.sites
OWNERS = {A: "x", B: "y", C: "x", D: "z", E: "x", F: "y"}
SETTINGS = {"history_hours": 150, "lead_hours": 2}
TOO_FEW = "A safe sum needs 3 owners, and there are 2"


def test_private_is_the_default_model_with_each_site_its_own_owner():
    private = predict(WIND, model="private", **SETTINGS)
    assert_same(private, predict(WIND, owners="each", **SETTINGS), atol=0)
    assert_same(private, predict(WIND, owners={s: f"of {s}" for s in WIND.sites}, **SETTINGS), 0)


@pytest.mark.parametrize("owners", ["one", {}, dict.fromkeys(WIND.sites, "x"), {A: " ", B: None}])
def test_one_owner_is_as_none_named(owners):
    assert_same(predict(WIND, **SETTINGS), predict(WIND, owners=owners, **SETTINGS), atol=0)


def test_sites_with_no_owner_named_are_one_owners_or_with_private_each_their_own():
    named = {A: "x", B: "y", C: D}  # an owner may be called like another's site
    assert len(set(digmm.Scheme(WIND.rating_mw, owners=named).owners.values())) == 4
    scheme = digmm.Scheme(WIND.rating_mw, owners=named, model="private")
    assert len(scheme._fleet.network.owners) == 6
    assert_same(
        *(predict(WIND, owners=OWNERS, model=m, **SETTINGS) for m in ("private", "refined"))
    )


@pytest.mark.parametrize("model", [model for model in OWN_MODELS if model != "paper"])
def test_only_masked_integers_cross_between_owners(model, monkeypatch):
    types, original = set(), Network.sum
    monkeypatch.setattr(Network, "collect", lambda *_: pytest.fail("collect reveals single MPs"))
    monkeypatch.setattr(Network, "sum", lambda self, v: types.add(v.dtype) or original(self, v))
    found = predict(WIND, model=model, owners=OWNERS, **SETTINGS)
    assert types == {np.dtype(np.uint64)}
    has_pool = ~np.isnan(found.pool.forecast_mw)
    assert has_pool.mean() > 0.8
    total_mw = found.errors.forecast_mw.sum(axis=1)
    np.testing.assert_allclose(found.pool.forecast_mw[has_pool], total_mw[has_pool], atol=1e-8)


def test_an_owner_learns_from_its_own_sites_and_of_the_others_only_from_their_sum():
    power, forecast = np.random.default_rng(0).uniform(0.2, 0.8, (2, 250, 6))

    def of_first_site(order):
        scheme = digmm.Scheme(WIND.rating_mw, owners=OWNERS, **SETTINGS)
        return scheme.run(forecast[:, order], power[:, order]).errors.knots_mw[:, 0]

    usual = of_first_site([0, 1, 2, 3, 4, 5])
    np.testing.assert_array_equal(usual, of_first_site([0, 3, 2, 5, 4, 1]))
    assert np.abs(usual - of_first_site([0, 2, 1, 3, 4, 5])).max() > 0.01


def test_too_few_owners_work_alone_send_nothing_and_are_told():
    owners = dict(zip(WIND.sites, "xyxyxx", strict=True))
    with pytest.warns(digmm.DigmmWarning, match=TOO_FEW):
        scheme = digmm.Scheme(WIND.rating_mw, owners=owners, **SETTINGS)
    found = scheme.run(WIND.forecast_mw, WIND.actual_mw)
    assert scheme.traffic.messages == 0
    assert np.isnan(found.pool.knots_mw).all()
    assert not found.degraded.any()
    for columns in ([0, 2, 4, 5], [1, 3]):
        own = predict(WIND.select(np.array(WIND.sites)[columns]), **SETTINGS)
        np.testing.assert_allclose(
            found.errors.knots_mw[:, columns], own.errors.knots_mw, rtol=0, atol=1e-8
        )


def test_two_owners_pay_for_the_sum_of_their_reserves():
    with pytest.warns(digmm.DigmmWarning, match=TOO_FEW):
        results = digmm.backtest(WIND, owners={A: "x"}, **SETTINGS)
    np.testing.assert_allclose(results.pool.up_mw, results.reserves.groupby("time").up_mw.sum())
    assert results.summary["owners"] == dict.fromkeys(WIND.sites, "(unnamed)") | {A: "x"}


def test_the_papers_model_says_that_it_hides_nothing():
    with pytest.warns(digmm.DigmmWarning, match="hides nothing"):
        digmm.Scheme(WIND.rating_mw, model="paper", owners=OWNERS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"owners": "all"}, "Write 'each', 'one', or a table"),
        ({"owners": ["x", "y"]}, "or a table"),
        ({"owners": {"x": [A, B]}}, "unknown site 'x'. Map each site to its owner"),
        ({"owners": {A: ["x", "y"]}}, "Give it one name"),
        ({"owners": "one", "model": "private"}, "Leave out one of the two"),
        ({"colluders": 2}, "Name the owners"),
        ({"owners": OWNERS, "consensus": "average"}, "'tree'"),
        # The sites form a ring, but the owners do not.
        (
            {"owners": OWNERS | {F: "x"}, "graph": nx.cycle_graph(6)},
            f"'x' can separate the other owners. Add an edge between '{B}' and '{D}'",
        ),
        (
            {"owners": OWNERS, "regions": dict(zip(WIND.sites, "nnnsss", strict=True))},
            "at least 3 owners, and 'n' has 2",
        ),
    ],
)
def test_what_would_leak_or_makes_no_sense_is_refused(options, message):
    with pytest.raises(digmm.InputError, match=message):
        digmm.Scheme(WIND.rating_mw, **options)


def sums_of_values(scheme, forecast, power):
    """Run it; return who shares masks and the MPs' summands of each sum that is no count."""
    calls, original = [], MaskedSum.__call__

    def listen(self, values):
        members = largest_part(self._network.live_graph)
        calls.append((nx.Graph(self._pairs.tolist()), values * members[:, None]))
        return original(self, values)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MaskedSum, "__call__", listen)
        scheme.run(forecast, power)
    is_count = [np.array_equal(values, values.round()) for _, values in calls]
    formed = [call for call, skip in zip(calls, is_count, strict=True) if not skip]
    return [(graph, one) for graph, values in formed for one in values.T if one.any()]


@pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")
@given(st.integers(0, 10_000), st.integers(1, 2), st.floats(0, 0.6))
def test_no_allowed_colluders_can_solve_for_an_owners_total(seed, colluders, gap_share):
    """By linear algebra alone, on the sums of errors and forecasts and those for the pool."""
    rng, count = np.random.default_rng(seed), colluders + 2 + seed % 2
    owner = rng.permutation(np.repeat(range(count), rng.integers(1, 4, count)))
    sites = [f"mp{n}" for n in range(len(owner))]
    scheme = digmm.Scheme(
        dict.fromkeys(sites, 1.0),
        history_hours=1,
        lead_hours=1,
        window_hours=1,
        owners=dict(zip(sites, map(str, owner), strict=True)),
        graph="ring" if colluders == 1 else "complete",
        colluders=colluders,
        faults={"seed": seed, "outage_share": 0.3, "outage_hours": 1},
    )
    series = rng.uniform(0.2, 0.8, (2, 16, len(sites)))
    series[:, 2:][rng.random(series[:, 2:].shape) < gap_share] = np.nan
    formed = sums_of_values(scheme, *series)
    assert formed
    for spies in itertools.combinations(range(count), colluders):
        unknowns, equations = {}, []
        for graph, summands in formed:
            others = nx.Graph([(owner[a], owner[b]) for a, b in graph.edges])
            others.remove_nodes_from(spies)
            totals = np.bincount(owner, summands)
            for group in nx.connected_components(others):
                keys = [(one, round(totals[one], 12)) for one in group if totals[one]]
                equations.append([unknowns.setdefault(key, len(unknowns)) for key in keys])
        matrix = np.zeros((len(equations), len(unknowns)))
        for row, columns in enumerate(equations):
            matrix[row, columns] = 1
        assert np.abs(null_space(matrix)).max(axis=1).min() > 1e-9


@pytest.mark.parametrize(
    "faults", [{}, {"outages": [{"start_hour": 30, "hours": 30, "sites": [A]}]}]
)
@pytest.mark.parametrize("per_mp", [False, True])
def test_a_state_with_owners_goes_on_as_if_unbroken(per_mp, faults, tmp_path):
    wind, options = with_gaps(WIND, 0.03), SETTINGS | {"owners": OWNERS, "faults": faults}
    scheme = digmm.Scheme(wind.rating_mw, **options)
    scheme.run(wind.forecast_mw, wind.actual_mw, until=wind.actual_mw.index[200])
    for site in wind.sites[::-1] if per_mp else [None]:
        scheme.save(tmp_path / f"{site}.digmm", site)
    loaded = digmm.Scheme.load(*tmp_path.iterdir())
    assert loaded.owners == OWNERS
    found = loaded.run(wind.forecast_mw, wind.actual_mw)
    assert_same(found, predict(wind, **options).at(slice(-130, None)))


def test_an_mps_file_depends_on_other_owners_only_through_their_sum(tmp_path):
    power, forecast = np.random.default_rng(0).uniform(0.2, 0.8, (2, 200, 6))
    files = []
    for order in ([0, 1, 2, 3, 4, 5], [0, 3, 2, 5, 4, 1]):
        scheme = digmm.Scheme(WIND.rating_mw, owners=OWNERS, **SETTINGS)
        scheme.run(forecast[:, order], power[:, order])
        scheme.save(tmp_path / "own", A)
        files.append(SavedState.read(tmp_path / "own").arrays)
    # The pool's model rests on the sums of the others' bands, which depend on who owns what.
    for name in files[0]:
        if not name.startswith(("pool_model.", "sums.fleet.")):
            np.testing.assert_array_equal(files[0][name], files[1][name])


@pytest.mark.filterwarnings(f"ignore:{TOO_FEW}")
@pytest.mark.parametrize("with_history", [False, True])
@pytest.mark.parametrize(
    ("before", "owner", "leaver"),
    [
        (None, "y", F),  # to two owners, and back to one
        ("each", None, A),
        ("each", B, B),
        ({site: OWNERS[site] for site in WIND.sites[:5]}, "y", A),
        ({site: OWNERS[site] for site in WIND.sites[:5]}, "w", D),
        (dict(zip(WIND.sites, "xxyyy", strict=False)), "z", C),  # to enough owners
    ],
)
def test_sites_join_and_leave_owners(before, owner, leaver, with_history, tmp_path):
    wind = digmm.synthetic_wind(6, 900, seed=8)
    first, times = wind.select(wind.sites[:5]), wind.actual_mw.index
    scheme = digmm.Scheme(first.rating_mw, owners=before, **SETTINGS)
    scheme.run(first.forecast_mw, first.actual_mw, until=times[500])
    usual = scheme.predict(first.forecast_mw, until=times[502]).errors
    scheme.add_site(F, 1.0, owner=owner)
    assert scheme.owners[F] == (owner or F)
    rows = slice(0 if with_history else 500, None)
    found = scheme.run(wind.forecast_mw[rows], wind.actual_mw[rows], until=times[700])
    # The others keep what they have learnt.
    width = usual.quantile(0.9) - usual.quantile(0.1)
    moved = np.abs(found.errors[:2, :5].quantile(0.5) - usual.quantile(0.5))
    assert moved.mean() < 0.1 * width.mean()
    assert inside_band(wind, found).mean(axis=0).min() > 0.85

    scheme.remove_site(leaver)
    scheme.save(tmp_path / "state")
    rest = wind.select(scheme.sites)
    series = rest.forecast_mw[700:], rest.actual_mw[700:]
    found = digmm.Scheme.load(tmp_path / "state").run(*series)
    assert_same(found, scheme.run(*series))
    assert inside_band(rest, found).mean(axis=0).min() > 0.85


def test_a_newcomer_starts_from_nothing_of_another_owner():
    power, forecast = np.random.default_rng(0).uniform(0.2, 0.8, (2, 260, 6))

    def of_newcomer(order):
        scheme = digmm.Scheme(WIND.rating_mw[:5], owners=pd.Series(OWNERS)[:5], **SETTINGS)
        scheme.run(forecast[:200, order[:5]], power[:200, order[:5]])
        scheme.add_site(F, 1.0, owner="y")
        return scheme.run(forecast[200:, order], power[200:, order]).errors.knots_mw[:, 5]

    np.testing.assert_array_equal(of_newcomer([0, 1, 2, 3, 4, 5]), of_newcomer([3, 1, 4, 0, 2, 5]))


def test_the_site_tables_owners_hold_in_python_and_in_a_scenario(tmp_path):
    folder = write_wind(tmp_path, WIND)
    table = pd.read_csv(folder / "sites.csv").assign(Owner=["X", "y", "X", "", "x ", "y"])
    table.to_csv(folder / "sites.csv", index=False)
    wind = digmm.read_wind(*(folder / f"{name}.csv" for name in ("actual", "forecast", "sites")))
    assert wind.owners == {A: "X", B: "y", C: "X", E: "X", F: "y"}
    expected = predict(replace(wind, owners={}), owners=OWNERS, **SETTINGS)
    assert_same(digmm.backtest(wind, **SETTINGS).prediction, expected)

    (path := folder / "own.toml").write_text('[data]\nfolder = "."\n[run]\nhours = 3\n')
    settings = SETTINGS | {f"owners.{D}": "z"}
    results = digmm.run_scenario(path, settings)
    assert results.summary["owners"][D] == "z"
    assert_same(results.prediction, expected.at(slice(3)))
    with pytest.warns(digmm.DigmmWarning, match="site table gives some the same"):
        digmm.backtest(wind, owners="each", **SETTINGS)


@pytest.mark.parametrize("header", ["Owner name", "owners", "Owner (company)", "Owned by"])
def test_a_site_table_names_its_owners_as_people_do(header, tmp_path):
    rows = ["a,1,Acme Ltd", "b,1,ACME  Ltd.", "c,1,-", "d,1,N/A", 'e,1,"Coop, North"']
    (path := tmp_path / "sites.csv").write_text("\n".join([f"site,capacity_mw,{header}", *rows]))
    assert read_sites(path).owner.tolist() == ["Acme Ltd", "Acme Ltd", "", "", "Coop, North"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("owner,owner\na,1,x,y\nb,1,x,y", "Head only one column"),
        ("owner\na,1,Acme, North\nb,1,Acme, South", "line 2.* in quotes"),
    ],
)
def test_a_site_table_whose_owners_are_in_doubt_is_refused(text, message, tmp_path):
    (path := tmp_path / "sites.csv").write_text(f"site,capacity_mw,{text}")
    with pytest.raises(digmm.InputError, match=message):
        read_sites(path)


def test_owners_spelt_in_two_ways_count_once():
    owners = dict(zip(WIND.sites, ["Acme", "ACME ", 1, 1.0, None, "(unnamed)"], strict=True))
    found = digmm.Scheme(WIND.rating_mw, owners=owners).owners
    assert list(found.values()) == ["Acme", "Acme", "1", "1", "(unnamed)", "(unnamed)"]


@pytest.mark.parametrize("options", [{"owners": "each"}, {"model": "private"}])
def test_newcomers_stay_apart_after_one_has_named_an_owner(options, tmp_path):
    scheme = digmm.Scheme(dict.fromkeys("abc", 1.0), **options)
    scheme.add_site("d", 1.0, owner="a")
    scheme.save(tmp_path / "state")
    scheme = digmm.Scheme.load(tmp_path / "state")
    scheme.add_site("e", 1.0)
    scheme.add_site("f", 1.0, owner="")
    assert list(scheme.owners.values()) == list("abcaef")
    assert len(scheme._fleet.network.owners) == 5


def test_between_owners_the_pool_holds_no_more_than_its_members_would_alone():
    found = digmm.backtest(WIND.select([A, B, C]), owners="each", **SETTINGS)
    ways = ["up_mw", "down_mw"]
    alone_mw = found.reserves.groupby("time")[ways].sum().to_numpy()
    held_mw = found.pool[ways].to_numpy()
    learnt_mw = np.transpose(digmm.required_reserve(found.prediction.pool))
    median_mw = np.transpose(digmm.required_reserve(found.prediction.pool, 0.5))
    is_limited = (learnt_mw > alone_mw + 0.01) & (median_mw < alone_mw)
    assert is_limited.sum() > 5
    np.testing.assert_allclose(held_mw[is_limited], alone_mw[is_limited])


def test_where_owners_cannot_pool_neither_can_the_baselines():
    with pytest.warns(digmm.DigmmWarning, match=TOO_FEW):
        summary = digmm.backtest(WIND.select([A, B]), owners="each", **SETTINGS).summary
    for found in (summary, summary["baselines"]["bins"]):
        assert found["pool"]["up_mw"] == pytest.approx(found["stand_alone"]["up_mw"])


def test_no_sums_over_the_fleet_is_refused_for_one_owner():
    with pytest.raises(digmm.InputError, match="fleet_sums = false is for masked sums"):
        digmm.backtest(WIND, fleet_sums=False, **SETTINGS)
