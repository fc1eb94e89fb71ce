"""From a study to its results and their files, by a walk or by mosaik."""

import os
from collections.abc import Callable
from pathlib import Path

from mosaik_digmm._plumbing.atomic import write_atomic
from mosaik_digmm._plumbing.folder import refuse_earlier_results, refuse_users_files, staged
from mosaik_digmm._plumbing.threads import one_blas_thread
from mosaik_digmm.errors import recorded_warnings
from mosaik_digmm.results.assess import assess
from mosaik_digmm.results.checkpoints import Checkpoints
from mosaik_digmm.results.record import Record, WorldGrid
from mosaik_digmm.results.tables import (
    RESULT_FILES,
    Tables,
    files_of,
    has_battery_on_grid,
    table_names,
    write_json,
    write_tables,
)
from mosaik_digmm.scenario.fingerprints import earlier_fingerprints
from mosaik_digmm.scenario.study import Progress, Study, no_progress

Engine = Callable[[Study, Checkpoints, Progress], tuple[Record, dict[str, int]]]


class Results(Tables):
    """Each table is the file of the same name in docs/reference/results.md, or None."""

    def write(self, out: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all tables, summary.json and report.html into the folder `out`."""
        from mosaik_digmm.report.page import render_report  # matplotlib is slow to import

        folder, inputs = Path(out), self._study.files
        refuse_users_files(folder, files_of(self._study), inputs)
        if not overwrite:
            refuse_earlier_results(folder, RESULT_FILES)
        with staged(folder, RESULT_FILES, inputs) as stage:
            write_tables(stage, self, table_names(Tables))
            write_atomic(stage / "report.html", render_report(self))
            write_json(stage / "summary.json", self.summary)


def _warn_of_wait(study: Study) -> None:
    from mosaik_digmm.grid.controllers import BY_RUN_CONTROL, controllers_in_use  # pandapower
    from mosaik_digmm.grid.model import GridModel

    assert study.feeder is not None
    controllers = controllers_in_use(study.feeder.net, study.feeder.control).values()
    if any(isinstance(one, BY_RUN_CONTROL) for one in controllers):
        # Beside its draws, a step is solved as measured, in the world, and on its bare forecast.
        GridModel(study.feeder).warn_of_wait(len(study.times) * (study.draws + 3))


@one_blas_thread()
def execute(
    study: Study,
    engine: Engine,
    out: str | os.PathLike[str] | None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Results:
    folder = None if out is None else Path(out)
    if folder:
        refuse_users_files(folder, files_of(study), study.files)
    checkpoints = Checkpoints(
        folder,
        study.fingerprint,
        earlier_fingerprints(study) if resume else (),
        resume=resume,
        overwrite=overwrite,
    )
    with recorded_warnings(checkpoints.warnings):
        if study.feeder:
            _warn_of_wait(study)
        record, traffic = engine(study, checkpoints, progress)
        tables = assess(study, record, traffic, progress)
        # A user's own simulators could not be run again with the battery elsewhere.
        if has_battery_on_grid(study) and not WorldGrid.of(record):
            from mosaik_digmm.results.siting import with_siting  # pandapower

            tables = with_siting(tables, progress)
    results = Results(**vars(tables))
    results.summary["warnings"] = list(dict.fromkeys(study.warnings + checkpoints.warnings))
    if folder:
        progress("Writing", 0, 1)
        results.write(folder, overwrite=overwrite or resume)  # checked at the start, too
        checkpoints.discard()
        progress("Writing", 1, 1)
    return results
