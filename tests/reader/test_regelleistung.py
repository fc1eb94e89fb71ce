"""Germany's reserve auctions, with made-up prices."""

import io

import pandas as pd
import pytest

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.series import read_series

BLOCKS = [f"{hour:02}_{hour + 4:02}" for hour in range(0, 24, 4)]
HEADER = "DATE_FROM,DATE_TO,TYPE_OF_RESERVES,PRODUCT,MIN_PRICE_[(EUR/MW)/h],MEAN_PRICE_[(EUR/MW)/h]"


def results(day):
    rows = [
        f"{day},{day},aFRR,{direction}_{block},0.5,{first + number}"
        for direction, first in (("POS", 10), ("NEG", 20))
        for number, block in enumerate(BLOCKS)
    ]
    return "\n".join([HEADER, *rows])


@pytest.mark.parametrize(
    ("day", "start", "first_hours"),
    [
        ("2024-07-20", "2024-07-19 22:00Z", 4),
        ("31.03.2024", "2024-03-30 23:00Z", 3),
        ("10/27/2024", "2024-10-26 22:00Z", 5),
    ],
)
@pytest.mark.parametrize("step_minutes", [60, 15])
def test_blocks_follow_the_berlin_clock(save, day, start, first_hours, step_minutes):
    path = save(results(day))
    found = read_series(path, columns=["NEG MEAN_PRICE"], power=False, step_minutes=step_minutes)
    hourly = [20] * first_hours + [price for price in range(21, 26) for _ in range(4)]
    assert found.index[0] == pd.Timestamp(start)
    assert found.iloc[:, 0].tolist() == [p for p in hourly for _ in range(60 // step_minutes)]


def test_a_workbook_with_prices_per_block_and_an_empty_second_tender(save):
    pytest.importorskip("openpyxl")
    day, book = pd.Timestamp("2024-10-27"), io.BytesIO()
    rows = [(day, day, "FCR", 1, f"NEGPOS_{block}", 20.0) for block in BLOCKS]
    rows.append((day, day, "FCR", 2, "NEGPOS_00_04", "-"))
    names = [
        "DATE_FROM",
        "DATE_TO",
        "PRODUCT_TYPE",
        "TENDER_NUMBER",
        "PRODUCTNAME",
        "PRICE_[EUR/MW]",
    ]
    pd.DataFrame(rows, columns=names).to_excel(book, index=False)
    found = read_series(save(book.getvalue(), "fcr.xlsx"), power=False)
    assert found.to_dict("list") == {"PRICE_[(EUR/MW)/h]": [4] * 5 + [5] * 20}


def test_each_tender_is_a_series(save):
    header = "DATE_FROM,TENDER_NUMBER,PRODUCTNAME,DEMAND_[MW],price_[eur/mw]"
    first = [f"2024-07-20,1,NEGPOS_{block},100,20" for block in BLOCKS]
    path = save("\n".join([header, *first, "2024-07-20,2,NEGPOS_04_08,10,36"]))
    found = read_series(path, columns=["PRICE"], power=False).fillna(0)
    assert found.to_dict("list") == {"tender 1": [5] * 24, "tender 2": [0] * 4 + [9] * 4 + [0] * 16}
    # The same choice serves a file that has no second tender.
    for source in (path, save("\n".join([header, *first]), "one.csv")):
        chosen = read_series(source, columns=["PRICE tender 1"], power=False)
        assert chosen.to_numpy().tolist() == [[5]] * 24


@pytest.mark.parametrize(("day", "count"), [("2024-03-31", 92), ("2024-10-27", 100)])
def test_quarter_hours_count_on(save, day, count):
    rows = [f"{day},POS_{number:03},{number}" for number in range(1, count + 1)]
    path = save("\n".join(["DELIVERY_DATE,PRODUCT,PRICE_[EUR/MWh]", *rows]))
    found = read_series(path, power=False, step_minutes=15)
    assert found.index[0] == pd.Timestamp(day, tz="Europe/Berlin")
    assert found.iloc[:, 0].tolist() == list(range(1, count + 1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (results("2024-07-20").replace("POS_04_08", "POS_HT"), "line 3.*'POS_HT' is no block"),
        (results("2024-07-20").replace("POS_04_08", "POS_097"), "'POS_097' is no block"),
        (results("2024-07-20").replace("20,aFRR", "26,aFRR"), "another day"),
        (results("01/02/2024"), "--date-order"),
    ],
)
def test_unclear_products(save, content, message):
    with pytest.raises(InputError, match=message):
        read_series(save(content), power=False)
