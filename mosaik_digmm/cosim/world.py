"""A study as a mosaik world."""

import asyncio
import contextlib
import contextvars
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mosaik_digmm.cosim.participants import launch_commands
from mosaik_digmm.cosim.recording import RecordSink
from mosaik_digmm.cosim.relay import WarningRelay
from mosaik_digmm.cosim.supervision import SupervisedWorld, before_termination
from mosaik_digmm.cosim.wiring import Wiring
from mosaik_digmm.errors import InputError, RunError
from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.results.record import Record, join
from mosaik_digmm.scenario.study import LEARNING, Progress, Study
from mosaik_digmm.simulators import sim_config
from mosaik_digmm.simulators.pace import step_ticks


def simulate(
    study: Study, checkpoints: Checkpoints, progress: Progress
) -> tuple[Record, dict[str, int]]:
    """Run the steps that the checkpoints lack; return the record of all, and the traffic."""
    if checkpoints.parts and "need_mw" not in checkpoints.parts[0]:
        raise InputError("This checkpoint is a backtest's. Resume it with digmm backtest.")
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return _simulate(study, checkpoints, progress)
    with ThreadPoolExecutor(1) as thread:  # World cannot run inside Jupyter's event loop
        context = contextvars.copy_context()  # in which the warnings are recorded
        return thread.submit(context.run, _simulate, study, checkpoints, progress).result()


def _simulate(
    study: Study, checkpoints: Checkpoints, progress: Progress
) -> tuple[Record, dict[str, int]]:
    run = study.run
    minutes, steps = study.settings.step_minutes, len(study.times) - checkpoints.steps_done
    given = "time_resolution" in run.model_fields_set
    tick_seconds = run.time_resolution if given else 60.0 * minutes
    until = steps * step_ticks(minutes, tick_seconds)
    config = sim_config("cmd" if run.processes == "simulators" else "python")
    config["Record"] = {"python": f"{RecordSink.__module__}:{RecordSink.__name__}"}
    progress(LEARNING, 0, 1)
    # Windows cannot remove the relay's open file before the end.
    temporary = tempfile.TemporaryDirectory(prefix="digmm-", ignore_cleanup_errors=True)
    with temporary as scratch, contextlib.closing(WarningRelay(Path(scratch))) as relay:
        if run.processes == "participants":
            config |= launch_commands(study, Path(scratch), checkpoints.folder)
        relay.attach(config)
        try:
            with (
                SupervisedWorld(config, tick_seconds) as world,
                before_termination(world.kill_processes, temporary.cleanup),
            ):
                wiring = Wiring(world, study, checkpoints, Path(scratch))
                wiring.record(progress, relay)
                temporary.cleanup()  # all is read, and kill -9 would leave it behind
                world.run(until=until, print_progress=False)
                if checkpoints.steps_done < len(study.times):  # mosaik only logs these two
                    raise RunError("A simulator failed, or the run was interrupted.")
                counts = [simulator.traffic() for simulator in wiring.mp_simulators]
        except RunError as error:
            if not (checkpoints.folder and checkpoints.parts):
                raise
            hours = study.hours_of(checkpoints.steps_done)
            raise RunError(f"{error} {hours:g} hours are saved: go on with --resume.") from None
        relay.collect()
    traffic = {name: sum(count[name] for count in counts) for name in counts[0]}
    return join(checkpoints.parts), traffic | {"rounds": max(count["rounds"] for count in counts)}
