"""Scores of a point forecast."""

import numpy as np
import pytest

from mosaik_digmm.reserve.scores import forecast_scores


def test_errors_count_per_rating_and_only_where_they_are_known():
    error_mw = np.array([[3.0, -8.0], [np.nan, 5.0]])
    found = forecast_scores(error_mw, np.array([[10.0, 20.0], [10.0, 0.0]]))
    assert found == pytest.approx({"mae_pu": 0.35, "rmse_pu": 0.125**0.5, "bias_pu": -0.05})
    assert np.isnan(list(forecast_scores(error_mw * np.nan, np.ones(2)).values())).all()
