"""Weather as providers give it, with made-up values."""

import csv
import io
import json
import re

import numpy as np
import pandas as pd
import pytest

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.importing import import_files
from mosaik_digmm.reader.series import read_series
from mosaik_digmm.reader.wind import read_wind

PLACE = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation"
OPEN_METEO = f"""{PLACE}
60.2,24.9,12.0,10800,Europe/Helsinki,GMT+3

time,temperature_2m (°C)
2024-02-20T09:15,1.5

time,wind_speed_80m (kn),wind_speed_80m_previous_day1 (kn),shortwave_radiation (W/m²)
2024-02-20T09:00,9.0,1.0,10.5
2024-02-20T10:00,NaN,1.0,20.5
2024-02-20T11:00,18.0,1.0,30.5

time,rain_sum (mm)
2024-02-20,0.4
2024-02-21,0.0
"""
NSRDB = """Source,Location ID,Latitude,Longitude,Time Zone,Local Time Zone,GHI Units
NSRDB,17,21.5,78.5,5,5.5,w/m2
Year,Month,Day,Hour,Minute,GHI,Clearsky GHI
2019,3,20,11,30,700,810
2019,3,20,12,30,-9999,830
2019,3,20,13,30,650,790
"""
TOOLKIT = """SiteID,5,Site Timezone,-8,Data Timezone,-7,Longitude,-120.5,Latitude,44.5
Year,Month,Day,Hour,Minute,wind speed at 80m (m/s),wind direction at 80m (deg)
2012,7,20,0,0,4.5,350
2012,7,20,0,30,5.5,10
2012,7,20,1,0,7.5,80
2012,7,20,1,30,8.5,100
"""
NASA = """-BEGIN HEADER-
NASA/POWER hours
Dates (month/day/year): 05/20/2022 through 05/20/2022 in LST
Location: Latitude  40.1   Longitude -101.2
WS10M     a speed, near the ground (m/s)
-END HEADER-
YEAR,MO,DY,HR,WS10M,PS
2022,5,20,0,3.5,91.2
2022,5,20,1,-999,91.2
2022,5,20,2,4.5,91.3
"""
PVGIS = """Latitude (decimal degrees): 50.000
month,year
1,2011
time(UTC),P,G(h),Gb(n),WS10m
20110120:1109,500.5,120.5,30.5,2.5
20110120:1209,700.5,140.5,40.5,2.5

P: power (W)
G(h): light, on the ground (W/m2)
2001-2024
"""
ERA5 = """valid_time,t2m,ssrd,latitude,longitude
2021-08-20 10:00:00,293.15,1800000.0,48.25,11.5
2021-08-20 11:00:00,294.65,2160000.0,48.25,11.5
"""
DWD = """STATIONS_ID;MESS_DATUM;QN_3;   F;   D;eor
         44;2020032005;   10;   3.5; 990;eor
         44;2020032006;   10;  -999; 270;eor
         44;2020032007;   10;   4.5; 280;eor
"""
DWD_MINUTES = "STATIONS_ID;MESS_DATUM;  QN;FF_10;eor\n" + "".join(
    f"44;{time:%Y%m%d%H%M};3;{number}.5;eor\n"
    for number, time in enumerate(pd.date_range("2020-03-20 05:10", periods=12, freq="10min"))
)
SOLCAST = """ghi,clearsky_ghi,period_end,period
100,500,2024-05-20T09:00:00+02:00,PT60M
200,600,2024-05-20T10:00:00+02:00,PT60M
"""
KNOT = 1852 / 3600
CASES = {
    "open-meteo": (
        OPEN_METEO,
        "speed",
        "wind_speed_80m",
        "2024-02-20T06",
        [9 * KNOT, None, 18 * KNOT],
    ),
    "preceding": (
        OPEN_METEO,
        "sun",
        "shortwave_radiation (W/m²)",
        "2024-02-20T05",
        [10.5, 20.5, 30.5],
    ),
    "grouped": (
        OPEN_METEO.replace("10800", "10 800"),
        "sun",
        "shortwave",
        "2024-02-20T05",
        [10.5, 20.5, 30.5],
    ),
    "nsrdb": (NSRDB, "sun", "GHI", "2019-03-20T06", [700, None, 650]),
    "toolkit": (TOOLKIT, "speed", "wind speed", "2012-07-20T07", [5, 8]),
    "circle": (TOOLKIT, "direction", "direction", "2012-07-20T07", [0, 90]),
    "nasa": (NASA, "speed", "WS10M", "2022-05-20T07", [3.5, None, 4.5]),
    "pvgis": (PVGIS, "sun", "G(h)", "2011-01-20T11", [120.5, 140.5]),
    "kelvin": (ERA5, "temperature", "t2m", "2021-08-20T10", [20, 21.5]),
    "joules": (ERA5, "sun", "ssrd", "2021-08-20T09", [500, 600]),
    "dwd": (DWD, "speed", "F", "2020-03-20T04", [3.5, None, 4.5]),
    "veering": (DWD, "direction", "D", "2020-03-20T04", [None, 270, 280]),
    "minutes": (DWD_MINUTES, "speed", None, "2020-03-20T05", [3, 9]),
    "cet": (DWD_MINUTES.replace(";2020", ";1999"), "speed", None, "1999-03-20T04", [3, 9]),
    "solcast": (SOLCAST, "sun", "ghi", "2024-05-20T06", [100, 200]),
}


@pytest.fixture
def read(tmp_path):
    def run(source, name="speed", column=None, **options):
        columns = {name: column} if column else {}
        out = tmp_path / "out"
        import_files(out, inputs={name: source}, input_columns=columns, overwrite=True, **options)
        return pd.read_csv(out / f"{name}.csv", index_col="time")

    return run


def rows_of(content):
    return list(csv.reader(io.StringIO(content), delimiter=";" if ";" in content else ","))


def saved_in_germany(content):
    rows = [[re.sub(r"^ *(-?\d+)\.(\d+)$", r"\1,\2", c) for c in row] for row in rows_of(content)]
    width = max(map(len, rows))
    return "".join(";".join(row + [""] * (width - len(row))) + "\r\n" for row in rows)


def as_workbook(content):
    def cell(written):
        return float(written) if re.fullmatch(r" *-?[\d.]+", written) else written

    pytest.importorskip("openpyxl")
    book = io.BytesIO()
    cells = pd.DataFrame([list(map(cell, row)) for row in rows_of(content)])
    cells.to_excel(book, header=False, index=False)
    return book.getvalue()


@pytest.mark.parametrize("saved", [str, saved_in_germany, as_workbook])
@pytest.mark.parametrize("case", CASES)
def test_providers_state_their_zones_units_and_stamps(save, read, case, saved):
    content, name, column, first, values = CASES[case]
    found = read(save(saved(content)), name, column, timezone="Asia/Tokyo")
    assert found.index[0] == f"{first}:00:00Z"
    np.testing.assert_allclose(found.iloc[:, 0], np.array(values, float), atol=1e-6)


@pytest.mark.parametrize("content", [OPEN_METEO, NSRDB, TOOLKIT, NASA, PVGIS, ERA5, DWD, SOLCAST])
@pytest.mark.parametrize("column", [None, "nothing"])
def test_a_variable_must_be_chosen(save, read, content, column):
    with pytest.raises(InputError, match="--input-column speed=COLUMN"):
        read(save(content), column=column)


def test_means_are_held_and_instants_interpolated(save, read):
    path = save(ERA5)
    assert read(path, "sun", "ssrd", step_minutes=30).iloc[:, 0].tolist() == [500, 500, 600, 600]
    assert read(path, "warmth", "t2m", step_minutes=30).iloc[:3, 0].tolist() == [20, 20.75, 21.5]


def test_stamps_of_the_power_do_not_move_a_provider(save, read):
    assert read(save(ERA5), "warmth", "t2m", stamps="end").index[0] == "2021-08-20T10:00:00Z"


def test_locations_have_their_own_offsets(save, read):
    def place(east, speeds):
        hours = {"time": ["2024-02-20T01:00", "2024-02-20T02:00"], "wind_speed_10m": speeds}
        units = {"time": "iso8601", "wind_speed_10m": "km/h"}
        return {"utc_offset_seconds": east, "hourly_units": units, "hourly": hours}

    written = f"""location_id,{PLACE}
0,1,1,1,0,GMT,GMT
1,2,2,2,3600,Africa/Lagos,GMT+1

location_id,time,wind_speed_10m (km/h)
0,2024-02-20T01:00,36
0,2024-02-20T02:00,72
1,2024-02-20T01:00,18
1,2024-02-20T02:00,54
"""
    for content in (written, json.dumps([place(0, [36, 72]), place(3600, [18, 54])])):
        found = read(save(content))
        assert (found.index[0], list(found)) == ("2024-02-20T00:00:00Z", ["0", "1"])
        np.testing.assert_allclose(found, [[np.nan, 5], [10, 15], [20, np.nan]])
        assert read(save(content), column="wind_speed_10m 1").dropna().iloc[:, 0].tolist() == [
            5,
            15,
        ]


def test_unix_times_and_quarter_hours(save, read):
    top = f"{PLACE}\n1,1,1,7200,Europe/Berlin,GMT+2\n\ntime,rain (mm)\n"
    quarters = "".join(f"{1_700_002_800 + 900 * n},{n}\n" for n in range(1, 9))
    found = read(save(top + quarters), "rain")
    assert found.iloc[:, 0].to_dict() == {"2023-11-14T23:00:00Z": 2.5, "2023-11-15T00:00:00Z": 6.5}
    hours = "\ntime,cloud_cover (%)\n1700002800,40\n1700006400,50\n"
    path = save(top + quarters + hours)
    assert read(f"{path}#minutely_15", "rain").equals(found)
    assert read(f"{path}#hourly", "clouds").iloc[:, 0].tolist() == [40, 50]
    with pytest.raises(InputError, match="line 19: a second block of hourly values"):
        read(save(top + quarters + hours + hours))


@pytest.mark.parametrize("saved", [str, saved_in_germany, as_workbook, json.dumps])
def test_each_block_can_be_chosen(save, read, saved):
    def block(step, speeds):
        times = pd.date_range("2024-02-20 01:00", periods=len(speeds), freq=step)
        return {"time": list(times.strftime("%Y-%m-%dT%H:%M")), "wind_speed_10m": speeds}

    blocks = {"minutely_15": block("15min", [1, 2, 3, 4]), "hourly": block("h", [7, 8])}
    if saved is json.dumps:
        content = {"utc_offset_seconds": 3600} | blocks
    else:
        tables = [pd.DataFrame(one).to_csv(index=False) for one in blocks.values()]
        content = "\n".join([f"{PLACE}\n1,1,1,3600,Africa/Lagos,GMT+1\n", *tables])
    path = save(saved(content))
    with pytest.raises(InputError, match=r"minutely_15', '.*hourly'") as refusal:
        read(path)
    offered = re.search("path as '(.+)'", str(refusal.value))[1]
    assert read(offered).iloc[:, 0].to_dict() == {"2024-02-20T00:00:00Z": 2.5}
    assert read(offered.replace("minutely_15", "hourly")).iloc[:, 0].tolist() == [7, 8]


def test_solcast_as_json(save, read):
    records = pd.read_csv(io.StringIO(SOLCAST)).to_dict("records")
    found = read(save(json.dumps({"forecasts": records})), "sun", "ghi")
    assert found.iloc[:, 0].to_dict() == {"2024-05-20T06:00:00Z": 100, "2024-05-20T07:00:00Z": 200}


def test_nasa_without_a_time_standard(save, read):
    with pytest.raises(InputError, match=r"no time standard. Add 'in LST'"):
        read(save(NASA.replace(" in LST", "")), column="WS10M", timezone="Europe/Berlin")
    with pytest.raises(InputError, match="no longitude"):
        read(save(NASA.replace("Longitude -101.2", "")), column="WS10M")
    assert read(save(NASA.replace("LST", "UTC")), column="WS10M").index[0][11:13] == "00"


def test_pvgis_gives_power_in_watts(save):
    assert read_series(save(PVGIS), columns=["P"]).iloc[0, 0] == pytest.approx(500.5e-6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TOOLKIT.replace(",-7,", ",x,"), "'x' as its offset"),
        (PVGIS.replace("0120:1209", "0120:2509"), "line 6.*is no time"),
        (re.sub(r";2020\d+", ";2,02003E+11", DWD_MINUTES), "as it was downloaded"),
        (NSRDB.replace("700", "high"), "line 4.*'high' is not a number"),
    ],
)
def test_spoilt_files(save, read, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content), column="GHI")


def table(header, *cells, hours=1):
    rows = [f"2024-01-20 {number * hours:02}:00,{cell}" for number, cell in enumerate(cells)]
    return "\n".join([f"time,{header}", *rows])


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("a [km/h]", 1 / 3.6),
        ("a_kmh", 1 / 3.6),
        ("a in mph", 0.44704),
        ("a (kt)", KNOT),
        ("a (m/s)", 1),
    ],
)
def test_speeds_of_any_file(save, read, header, factor):
    found = read(save(table(header, 10, -999, 9999, 20)))
    np.testing.assert_allclose(found["a"], np.array([10, np.nan, np.nan, 20]) * factor, atol=1e-6)


def test_files_are_converted_before_they_are_joined(save, read):
    later = table("a (km/h)", 36, 72).replace("-20", "-21")
    files = [save(table("a (m/s)", 5, 6), "1.csv"), save(later, "2.csv")]
    for column in (None, "a"):
        assert read(files, column=column).dropna()["a"].tolist() == [5, 6, 10, 20]


def test_a_column_of_units(save, read):
    assert read(save(table("a,unit", "36,km/h", "18,km/h")))["a"].tolist() == [10, 5]


def test_directions_are_interpolated_on_the_circle(save, read):
    found = read(save(table("a", 340, 20, 40, hours=2)), "direction")
    assert found["a"].tolist()[:5] == [340, 0, 20, 30, 40]


def test_one_file_serves_several_inputs(save):
    path = save(TOOLKIT)
    times = pd.date_range("2012-07-20 07:00Z", periods=2, freq="h")
    power = pd.DataFrame({"north": [1.0, 2.0], "south": [2.0, 1.0]}, times)
    columns = {"direction": "wind direction", "speed": "wind speed"}
    inputs = dict.fromkeys(columns, path)
    wind = read_wind(power, None, {"north": 3, "south": 3}, inputs=inputs, input_columns=columns)
    assert wind.inputs["speed"].to_dict("list") == {"north": [5, 8], "south": [5, 8]}
    assert wind.inputs["direction"]["south"].tolist() == [0, 90]
    with pytest.raises(InputError, match="--input-column speed=COLUMN"):
        read_wind(power, None, {"north": 3}, inputs={"speed": power.set_axis(["a", "b"], axis=1)})


def two_hours(header, value, title=""):
    return f"{title}time,{header}\n2024-01-01T00:00Z,{value}\n2024-01-01T01:00Z,{value}\n"


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("speed", two_hours("windspeedKmph", 36), 10),
        ("speed", two_hours("wind (km/t)", 36), 10),
        ("speed", two_hours("sknt", 10), 10 * KNOT),
        ("speed", two_hours("wind (ft/s)", 10), 3.048),
        ("speed", two_hours("wind [0.1 m/s]", 36), 3.6),
        ("speed", two_hours("Triumph", 36), 36),
        ("speed", two_hours("north", 36, "Wind speed in km/h\n"), 10),
        ("speed", two_hours("north [m/s]", 36, "Gusts in km/h\n"), 36),
        ("direction", two_hours("north", 36, "Wind speed in km/h\n"), 36),
        ("direction", two_hours("north [rad]", np.pi), 180),
    ],
)
def test_units_in_names_and_titles(save, read, name, content, expected):
    np.testing.assert_allclose(read(save(content), name).iloc[:, 0], [expected] * 2, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("speed", two_hours("wind (Bft)", 5), "in Beaufort"),
        ("speed", two_hours("wind (°)", 5), "takes m/s.*--input-column speed="),
        ("direction", two_hours("wind (km/h)", 5), "takes °"),
        ("speed", two_hours("north", 5, "Wind in km/h\nGusts in knots\n"), "several units"),
    ],
)
def test_another_quantity_is_refused(save, read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content), name)


def test_the_summary_names_no_unit_where_there_is_none(save, tmp_path):
    said = import_files(tmp_path / "out", inputs={"sun": save(two_hours("north", 5))})
    assert "'north', step 1 h" in said


def test_each_input_of_one_file_is_named_in_its_own_advice(save, tmp_path):
    path = save(ERA5)
    columns = {"heat": "t2m", "speed": "nothing"}
    with pytest.raises(InputError, match="--input-column speed="):
        import_files(tmp_path / "out", inputs=dict.fromkeys(columns, path), input_columns=columns)


def test_pvgis_as_json(save):
    hours = [{"time": f"20130101:1{hour}10", "P": 2e6 * hour, "G(i)": 9} for hour in (1, 2)]
    path = save(json.dumps({"inputs": {}, "outputs": {"hourly": hours}}))
    found = read_series(path, columns=["P"], timezone="Asia/Tokyo").iloc[:, 0]
    assert found.to_dict() == {pd.Timestamp(f"2013-01-01 1{h}:00Z"): 2 * h for h in (1, 2)}


def test_stamps_like_those_of_pvgis_keep_their_minutes_and_zone(save):
    path = save("time,north\n20200614:0010,1\n20200614:0020,2\n")
    found = read_series(path, timezone="Asia/Tokyo", step_minutes=10)["north"]
    assert found.to_dict() == {pd.Timestamp(f"2020-06-13 15:{n}0Z"): n for n in (1, 2)}
