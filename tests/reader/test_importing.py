import pytest

from mosaik_digmm.errors import InputError
from mosaik_digmm.reader.importing import import_files
from mosaik_digmm.reader.wind import read_wind

BOTH = (
    "Zeit;=Hill measured [kW];=Hill forecast [kW]\n"
    "15.01.2024 00:00;1000;1500,5\n15.01.2024 00:30;2000;2500,5\n15.01.2024 01:00;-;500\n"
)


def test_writes_tables_that_read_back(save, tmp_path):
    path, out = save(BOTH), tmp_path / "new" / "folder"
    said = import_files(out, actual=path, forecast=path, timezone="Europe/Berlin")
    assert (out / "actual.csv").read_text() == (
        "time,'=Hill\n2024-01-14T23:00:00Z,1.5\n2024-01-15T00:00:00Z,\n"
    )
    for part in ("1 site: '=Hill'", "2 hours", "50.0 % missing", "in kW, step 30 min"):
        assert part in said
    wind = read_wind(out / "actual.csv", out / "forecast.csv", {"=Hill": 3})
    assert wind.forecast_mw["=Hill"].tolist() == [2.0005, 0.5]


def test_one_file_and_overwriting(save, tmp_path):
    path, out = save(BOTH), tmp_path / "out"
    import_files(out, forecast=path)
    assert [file.name for file in out.glob("*.csv")] == ["forecast.csv"]
    with pytest.raises(InputError, match="--overwrite"):
        import_files(out, actual=path, forecast=path)
    assert not (out / "actual.csv").exists()
    import_files(out, actual=path, forecast_columns=["forecast"], overwrite=True)
    assert (out / "actual.csv").exists()
    with pytest.raises(InputError, match="nothing to import"):
        import_files(out)


def test_per_unit_stays_marked(save, tmp_path):
    path = save("time,a actual,a forecast\n2024-01-01 00:00,0.5,0.25\n")
    import_files(tmp_path, actual=path, forecast=path, unit="p.u.")
    wind = read_wind(tmp_path / "actual.csv", tmp_path / "forecast.csv", {"a": 8})
    assert (wind.actual_mw["a"].item(), wind.forecast_mw["a"].item()) == (4, 2)
