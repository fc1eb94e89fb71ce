import pandas as pd
import pytest

import mosaik_digmm as digmm

WIND = digmm.synthetic_wind(4, 50)


@pytest.mark.filterwarnings("ignore:No ratings")
@pytest.mark.parametrize(
    ("names", "listed"),
    [
        (["Park (A)", "Park (B)", "Park (C)", "Park (W)"], False),
        (["Park [A]", "Forecast Hill", "$x_$", "North"], True),
    ],
)
def test_a_sites_own_name_is_no_unit_and_no_role(names, listed):
    frames = [frame.set_axis(names, axis=1) for frame in (WIND.actual_mw, WIND.forecast_mw)]
    wind = digmm.read_wind(*frames, dict.fromkeys(names, 1.0) if listed else None)
    pd.testing.assert_frame_equal(wind.actual_mw, frames[0], check_names=False, check_freq=False)


def test_wind_data_built_by_hand_are_matched_by_name_and_hour():
    wind = digmm.WindData(WIND.actual_mw, WIND.forecast_mw.iloc[:, ::-1], WIND.rating_mw.to_dict())
    assert wind.forecast_mw.equals(WIND.forecast_mw)
    with pytest.raises(digmm.InputError, match="same gapless hourly"):
        digmm.WindData(WIND.actual_mw[1:], WIND.forecast_mw[:-1], WIND.rating_mw)
