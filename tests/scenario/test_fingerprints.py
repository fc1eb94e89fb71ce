"""Studies whose results differ have different fingerprints, so a sweep keeps their rows apart."""

import pandas as pd
import pytest
from planning import HOURS, cable, two_buses, write_plan

from mosaik_digmm.scenario.loading import ScenarioFile

pytestmark = pytest.mark.filterwarnings("ignore::mosaik_digmm.errors.DigmmWarning")


def test_the_networks_own_limits_count_where_they_hold(tmp_path):
    scenario, net = ScenarioFile.read(write_plan(tmp_path)), cable()
    net.bus["max_vm_pu"] = 1.02
    own, ignored, overridden = (
        scenario.study(two_buses(tmp_path, net, **grid)).fingerprint
        for grid in ({}, {"limits": "given"}, {"vm_max_pu": 1.05})
    )
    assert own != ignored == overridden


@pytest.mark.parametrize(("reliability", "count"), [("cheapest", 2), (0.9, 1)])
def test_prices_before_the_results_count_where_decisions_rest_on_them(reliability, count, tmp_path):
    scenario, found = ScenarioFile.read(write_plan(tmp_path)), set()
    for earlier in (100, 900):
        price = pd.Series(400, HOURS, name="price").mask(HOURS[150] > HOURS, earlier)
        price.to_csv(tmp_path / f"{earlier}.csv", index_label="time")
        settings = {"reliability": reliability, "prices.shortfall": tmp_path / f"{earlier}.csv"}
        found.add(scenario.study(settings).fingerprint)
    assert len(found) == count
