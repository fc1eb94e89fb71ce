"""Small studies with meters, currencies and a zone at the half hour. Skipped where absent."""

import pandas as pd
import pytest
from support import SHARED, command, needs_shared

from mosaik_digmm.common.series import WindData
from mosaik_digmm.reader.wind import read_wind

pytestmark = needs_shared
STUDIES = SHARED / "field" / "studies"


def test_a_meters_register(tmp_path):
    arguments = ("import", "--actual", STUDIES / "meter_register.csv", "--out", tmp_path)
    assert "--meter cumulative" in command(*arguments)
    assert command(*arguments, "--meter", "cumulative") is None
    assert pd.read_csv(tmp_path / "actual.csv")["ridge"][:3].tolist() == [1, 1.5, 2]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["backtest", STUDIES / "currency_changes.toml"], "column 'currency'"),
        (["backtest", STUDIES / "half_hour.toml"], "step_minutes = 30"),
        (["bid", STUDIES / "half_hour.toml", "--day", "2025-06-13"], "step_minutes = 30"),
    ],
)
def test_refusals(tmp_path, arguments, said):
    assert said in command(*arguments, "--out", tmp_path)


def test_power_in_another_zone():
    wind = read_wind(*(STUDIES / "fleet" / f"{n}.csv" for n in ("actual", "forecast", "sites")))
    index = wind.actual_mw.index.tz_convert("Europe/Berlin").as_unit("us")
    found = WindData(wind.actual_mw.set_axis(index), wind.forecast_mw, wind.rating_mw)
    assert found.actual_mw.equals(wind.actual_mw)
