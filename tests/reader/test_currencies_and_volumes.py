"""Prices in two currencies, units that change, and imbalances that are not in MW."""

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.scenario.files import SeriesFiles

TIMES = pd.date_range("2025-06-01", periods=8, freq="15min", name="time")
VALUES = np.array([10.0, -20, 30, -999, 5, 15, -25, 35])


def table(header, **more):
    return pd.DataFrame({header: VALUES, **more}, TIMES)


@pytest.mark.parametrize(
    ("header", "one", "other"),
    [
        ("currency", "PLN", "EUR"),
        ("Währung", "€", "CHF"),
        ("price_unit", "EUR/MWh", "EUR/kWh"),
        ("Unit", "MW", "kW"),
        ("unit", "m/s", "km/h"),
    ],
)
def test_a_unit_that_changes_is_refused(save, header, one, other):
    path = save(table("value", **{header: [one] * 5 + [other] * 3}).to_csv())
    with pytest.raises(InputError, match=f"line 7, column '{header}': '{other}' differs"):
        read_series(path, power=False)
    steady = table("value", **{header: [one] * 5 + ["", one, one.lower()]})
    assert read_series(steady, power=False, step_minutes=15)["value"].tolist() == list(VALUES)


def test_power_needs_no_steady_currency():
    given = table("a [MW]").replace(-999, 0).abs().assign(currency=["PLN"] * 4 + ["EUR"] * 4)
    assert read_series(given)["a"].tolist() == [15, 20]


def test_two_currencies_side_by_side_are_two_series():
    both = pd.concat([table("price", currency="EUR"), table("price", currency="PLN")])
    assert list(read_series(both, power=False)) == ["EUR", "PLN"]


@pytest.mark.parametrize(
    "written",
    [
        lambda code, rows: table(f"price [{code}/MWh]")[rows].to_csv(),
        lambda code, rows: table("price", currency=code)[rows].to_csv(),
        lambda code, rows: f"Prices in {code}\n" + table("price")[rows].to_csv(),
    ],
    ids=["header", "column", "title"],
)
def test_files_in_two_currencies_are_refused(save, tmp_path, written):
    paths = [save(written("PLN", slice(4)), "a.csv"), save(written("EUR", slice(4, 8)), "b.csv")]
    with pytest.raises(InputError, match=r"EUR.*PLN|PLN.*EUR"):
        read_series(paths, power=False, columns=["price"])
    files = SeriesFiles(tmp_path, None, 15)
    files.varying("capacity_up", "a.csv")
    files.varying("capacity_down", "a.csv")
    with pytest.raises(InputError, match=r"capacity .*b\.csv.* EUR.*a\.csv.* PLN"):
        files.varying("capacity", "b.csv")


@pytest.mark.parametrize(
    ("given", "factor"),
    [
        (table("imbalance"), 1),
        (table("imbalance [MWh]"), 4),
        (table("imbalance_kw"), 1e-3),
        (table("Volume (GW)"), 1e3),
        (table("imbalance", unit="kWh"), 4e-3),
    ],
)
def test_an_imbalance_comes_in_mw_with_its_sign(save, tmp_path, given, factor):
    save(given.to_csv(), "a.csv")
    files = SeriesFiles(tmp_path, None, 60)
    hourly = VALUES.reshape(2, 4).mean(axis=1)
    np.testing.assert_allclose(files.varying("system.imbalance", "a.csv"), factor * hourly)
    finest = files.finest("system.imbalance", "a.csv")
    np.testing.assert_allclose(finest.resample("15min").mean(), factor * VALUES)


@pytest.mark.parametrize(
    ("key", "given"),
    [
        ("system.imbalance", table("imbalance [%]")),
        ("system.imbalance", table("price [EUR/MWh]")),
        ("capacity", table("price [ct/kWh]")),
        ("capacity", table("price", unit="ct/kWh")),
        ("capacity", table("price", unit="EUR/kWh")),
    ],
)
def test_other_units_are_refused(save, tmp_path, key, given):
    save(given.to_csv(), "a.csv")
    with pytest.raises(InputError, match="another unit"):
        SeriesFiles(tmp_path, None, 60).varying(key, "a.csv")
