"""ENTSO-E's XML documents, with made-up values."""

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.errors import DigmmWarning, InputError
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reader.wind import read_wind
from mosaik_digmm.scenario.files import SeriesFiles


def period(points, start=0, end=3, resolution="PT60M", tag="quantity"):
    inner = "".join(
        f"<Point><position>{position}</position><{tag}>{value}</{tag}></Point>"
        for position, value in points.items()
    )
    return (
        f"<Period><timeInterval><start>2024-01-20T{start:02}:00Z</start>"
        f"<end>2024-01-20T{end:02}:00Z</end></timeInterval>"
        f"<resolution>{resolution}</resolution>{inner}</Period>"
    )


def series(periods, kind="B19", curve="A01", area="10YAA", side="in", unit="MAW", plant=""):
    plant = plant and f"<PowerSystemResources><name>{plant}</name></PowerSystemResources>"
    return (
        f"<TimeSeries><businessType>A{kind[1:]}</businessType>"
        f"<{side}BiddingZone_Domain.mRID>{area}</{side}BiddingZone_Domain.mRID>"
        f"<quantity_Measure_Unit.name>{unit}</quantity_Measure_Unit.name>"
        f"<curveType>{curve}</curveType>"
        f"<MktPSRType><psrType>{kind}</psrType>{plant}</MktPSRType>{periods}</TimeSeries>"
    )


def document(*inner, process="A16"):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<GL_MarketDocument xmlns="urn:iec62325.351:tc57">'
        f"<process.processType>{process}</process.processType>{''.join(inner)}</GL_MarketDocument>"
    )


THREE = period({1: 1, 2: 2.125, 3: 3})


def test_several_series_periods_and_resolutions(save):
    quarters = period({1: 10, 2: 20, 3: 30, 4: 40}, 0, 1, "PT15M")
    content = document(
        series(THREE, "B18"),
        series(quarters + period({1: 7}, 2, 3)),
        series(period({1: 8}, 3, 4) + period({}, 4, 5)),
        series(THREE, "B16"),
    )
    with pytest.raises(InputError, match="'Wind Offshore', 'Wind Onshore', 'Solar'"):
        read_series(save(content))
    frame = read_series(save(content), columns=["onshore", "offshore"])
    assert frame.index[0] == pd.Timestamp("2024-01-20 00:00Z")
    np.testing.assert_array_equal(frame["Wind Onshore"], [25, np.nan, 7, 8])
    np.testing.assert_array_equal(frame["Wind Offshore"], [1, 2.125, 3, np.nan])


@pytest.mark.parametrize(("curve", "values"), [("A03", [5, 5, 0, 0, 0]), ("A01", [5, np.nan, 0])])
def test_only_a03_holds_a_point_until_the_next(save, curve, values):
    content = document(series(period({3: 0, 1: 5}, 0, 5), curve=curve))
    np.testing.assert_array_equal(read_series(save(content))["Wind Onshore"], values)


def test_plants_areas_units_and_consumption(save):
    plants = document(series(THREE, plant="Hill"), series(THREE, "B18", plant="Reef", unit="MAW"))
    assert list(read_series(save(plants))) == ["Hill", "Reef"]
    assert list(read_series(save(plants), columns=["offshore"])) == ["Reef"]
    areas = [save(document(series(THREE, area=area)), area) for area in ("10YAA", "10YBB")]
    assert list(read_series(areas)) == ["10YAA", "10YBB"]
    energy = document(series(period({1: 1, 2: 2}, 0, 1, "PT30M"), unit="MWH"))
    assert read_series(save(energy)).iloc[0, 0] == 3
    with pytest.warns(DigmmWarning, match="consumption are left out"):
        frame = read_series(save(document(series(period({1: 9}), side="out"), series(THREE))))
    assert frame.to_dict("list") == {"Wind Onshore": [1, 2.125, 3]}


def test_another_code_page(save):
    content = document(series(THREE, plant="Север")).replace("UTF-8", "windows-1251")
    assert list(read_series(save(content, encoding="cp1251"), encoding="cp1251")) == ["Север"]


def test_power_pairs_with_forecast(save):
    power = save(document(series(THREE)), "power.xml")
    forecast = save(document(series(THREE), series(THREE, "B16"), process="A01"), "forecast.xml")
    assert read_wind(power, forecast, {"Wind Onshore": 4}).forecast_mw.iloc[0, 0] == 1
    with pytest.warns(DigmmWarning, match="swapped"):
        read_wind(forecast, power, {"Wind Onshore": 4})


def test_prices(save):
    content = (
        "<Publication_MarketDocument><TimeSeries><currency_Unit.name>EUR</currency_Unit.name>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>A03</curveType>"
        f"{period({1: -5.5, 3: 80}, tag='price.amount')}</TimeSeries></Publication_MarketDocument>"
    )
    prices = read_series(save(content), power=False)
    assert prices.to_dict("list") == {"Price [EUR/MWh]": [-5.5, -5.5, 80]}


@pytest.mark.parametrize("area", ["", "<in_Domain.mRID>10YAA</in_Domain.mRID>"])
def test_two_auctions_are_told_apart(save, area):
    def auctions(*starts):
        tag = "classificationSequence_AttributeInstanceComponent.position"
        inner = (
            f"<TimeSeries>{area}<{tag}>{number}</{tag}>"
            f"{period({1: number}, start, start + 1, tag='price.amount')}</TimeSeries>"
            for number, start in enumerate(starts, 1)
        )
        return read_series(save(document(*inner)), power=False).to_numpy().tolist()

    assert auctions(0, 0) == [[1, 2]]
    np.testing.assert_array_equal(auctions(0, 1), [[1, np.nan], [np.nan, 2]])


def balancing(kind, *inner):
    return (
        f"<Balancing_MarketDocument><type>{kind}</type>{''.join(inner)}</Balancing_MarketDocument>"
    )


def directed(direction, periods, business="A19", unit="MWH", currency="EUR"):
    return (
        f"<TimeSeries><businessType>{business}</businessType>"
        f"<flowDirection.direction>{direction}</flowDirection.direction>"
        f"<currency_Unit.name>{currency}</currency_Unit.name>"
        f"<quantity_Measure_Unit.name>{unit}</quantity_Measure_Unit.name>{periods}</TimeSeries>"
    )


@pytest.mark.parametrize(("unit", "factor"), [("MWH", 4), ("MAW", 1)])
def test_imbalances_are_one_signed_series_in_mw(save, unit, factor):
    points = {"A01": {1: 10, 2: 0}, "A02": {2: 30, 3: 20}, "A03": {4: 0}}
    inner = [directed(key, period(own, 0, 1, "PT15M"), unit=unit) for key, own in points.items()]
    path = save(balancing("A86", *inner))
    found = SeriesFiles(path.parent, None, 15).varying("imbalance", path.name)
    assert found.tolist() == [10 * factor, -30 * factor, -20 * factor, 0]


def test_imbalances_of_one_direction_keep_their_sign_and_must_agree(save):
    deficit = directed("A02", period({1: 5}))
    assert read_series(save(balancing("A86", deficit, deficit)), power=False).iloc[0, 0] == -5
    with pytest.raises(InputError, match="both for"):
        read_series(save(balancing("A86", deficit, directed("A02", period({1: 6})))), power=False)


def test_directions_and_currencies_stay_apart_across_files(save):
    def prices(name, direction, hour, currency="EUR"):
        points = period({1: hour + 1}, hour, hour + 1, tag="activation_Price.amount")
        return save(balancing("A84", directed(direction, points, "A96", currency=currency)), name)

    up, down = prices("up.xml", "A01", 0), prices("down.xml", "A02", 1)
    assert list(read_series([up, down], power=False)) == ["aFRR up", "aFRR down"]
    assert read_series([up, down], power=False, columns=["down"]).dropna().iloc[0, 0] == 2
    zloty = prices("zloty.xml", "A01", 1, "PLN")
    with pytest.raises(InputError, match="one currency"):
        read_series([up, zloty], power=False, columns=["price"])


def test_two_categories_in_one_period(save):
    points = "".join(
        f"<Point><position>1</position><imbalance_Price.amount>{price}</imbalance_Price.amount>"
        f"<imbalance_Price.category>{category}</imbalance_Price.category></Point>"
        for category, price in (("A04", 20), ("A05", 90))
    )
    inner = period({}).replace("</Period>", f"{points}</Period>")
    content = balancing("A85", f"<TimeSeries><curveType>A03</curveType>{inner}</TimeSeries>")
    assert read_series(save(content), power=False).to_dict("list") == {
        "A04": [20] * 3,
        "A05": [90] * 3,
    }


def test_reserve_in_blocks_of_four_hours(save):
    blocks = period({1: 7, 2: 9}, 0, 8, "PT4H", tag="procurement_Price.amount")
    found = read_series(save(balancing("A81", directed("A01", blocks, "A96"))), power=False)
    assert found.to_dict("list") == {"Procurement price [EUR/MW]": [7] * 4 + [9] * 4}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        (document(series(THREE))[:-9], "invalid XML.*line 2"),
        (document("<Reason><text>No matching data</text></Reason>"), "'No matching data'"),
        (document(series(period({4: 1}))), "period 1 has 3 steps, and a point at position '4'"),
        (document(series(period({1: 1}, resolution="P1Y"))), "resolution 'P1Y'"),
        (document(series(THREE, curve="A05")), "curve type A05"),
        (document(series(period({1: 1, 2: "x"}))), "point 2.*'x' is not a number"),
        (document(series(THREE + period({1: 9}))), "points 1 and 4 are both for"),
        (document(series(THREE.replace("<start>2024", "<start>x"))), "has the start 'x"),
        (
            document(series(THREE.replace("PT60M", "PT1M").replace("<end>2024", "<end>2124"))),
            "over the limit",
        ),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_documents(save, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_series(save(content))


def test_periods_of_two_resolutions_at_a_quarter_hour(save):
    quarters = period({1: 10, 2: 20, 3: 30, 4: 40}, 1, 2, "PT15M")
    path = save(document(series(period({1: 5}, 0, 1) + quarters)), "mixed.xml")
    found = read_series(path, power=False, step_minutes=15)
    assert found.iloc[:, 0].tolist() == [5, 5, 5, 5, 10, 20, 30, 40]
    with pytest.raises(InputError, match="step of 1 h"):
        read_wind(path, found, step_minutes=15)
