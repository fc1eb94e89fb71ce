import mosaik
import numpy as np
import pandas as pd
import pytest

import mosaik_digmm as digmm

SETTINGS = {"run.hours": 6, "history_hours": 100, "draws": 0}


def test_a_scenario_in_a_world_of_ones_own_gives_what_its_run_does():
    expected = digmm.run_scenario("intraday", SETTINGS)
    with mosaik.World(digmm.sim_config(), skip_greetings=True) as world:
        ours = digmm.add_to_world(world, "intraday", SETTINGS)
        recorder = (recording := world.start("Recorder")).Recorder()
        world.connect(ours.pool_reserve, recorder, "reserve_up[MW]", "total_cost")
        world.connect(ours.grid, recorder, "Vm_max[pu]")
        world.connect(ours.buses[34], recorder, "Vm[pu]")
        world.run(until=ours.until, print_progress=False)
        found = pd.DataFrame(recording.records()).groupby("hour").first()
    np.testing.assert_allclose(found["reserve_up[MW]"], expected.pool.up_mw)
    np.testing.assert_allclose(found["Vm_max[pu]"], expected.grid.vm_max_pu)
    assert found["total_cost"].iloc[-1] == pytest.approx(expected.summary["pool"]["cost"])
    assert (found["Vm[pu]"] <= found["Vm_max[pu]"] + 1e-9).all()
    assert list(ours.dwgs) == list(ours.reserves) == expected.prediction.sites


def test_a_world_without_the_simulators_is_told_how_to_get_them():
    with (
        mosaik.World({}, skip_greetings=True) as world,
        pytest.raises(digmm.InputError, match="sim_config"),
    ):
        digmm.add_to_world(world, "intraday")
