"""`model.keep`: the files of the winner's first confirming run, for the result folder.

The search keeps no files, so that run is made once more. The cache then holds its files for the next time.
"""

import copy
import dataclasses
import fnmatch
import shutil
import tempfile
from pathlib import Path

from twinopt.engine.errors import shorten
from twinopt.engine.experiment.findings import Outcome
from twinopt.engine.records import Failure
from twinopt.engine.seeds import ESTIMATION
from twinopt.engine.space.keys import suffix
from twinopt.models_adapters.identity.hashes import digest
from twinopt.models_adapters.keeping import MOST_BYTES, Keeper
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.results.saving import RUN, names_workbook
from twinopt.running.session import Session
from twinopt.studies.study import Study

KEPT = "kept"


def keep_files(session: Session, study: Study, outcome: Outcome, out: Path | None) -> None:
    if not study.model.keep or out is None or outcome.best is None or session.halted:
        return
    if names_workbook(out):
        session.notify("model.keep needs a result folder, and the results go to a workbook; no file was kept.")
        return
    validator = session.validators[0]
    key = study.box.layout.pack(study.box.encode(outcome.best)[None])[0] + suffix(
        ESTIMATION if outcome.confirmed else 0
    )
    name = digest([validator.simulation.identity.hash, study.box.layout.describe(), key.hex(), study.model.keep])
    try:
        if not (stored := session.store.folder / KEPT / name[:32]).is_dir():
            session.extra_runs += 1
            _store(session, validator.simulation, key, study.model.keep, stored)
        if stored.is_dir():
            shutil.copytree(stored, out, dirs_exist_ok=True)
    except OSError as error:
        session.notify(f"The files of model.keep could not be saved ({shorten(error, 200)}).")


def _store(session: Session, simulation: SimulationSpec, key: bytes, patterns: list[str], stored: Path) -> None:
    adapter = copy.copy(simulation.adapter)
    adapter.keeper = Keeper(patterns)
    trial = session.backend.simulate(dataclasses.replace(simulation, adapter=adapter), [key])
    if isinstance(failure := trial.records[0], Failure):
        session.notify(f"The run for model.keep failed ({shorten(failure.reason, 200)}), so no file was kept.")
        return
    files = trial.dependencies.kept
    for pattern in patterns:
        if not any(fnmatch.fnmatch(name, pattern) or name.startswith(f"{pattern.rstrip('/')}/") for name in files):
            session.notify(f"model.keep: the run wrote no {shorten(pattern)} in its working folder; check the name.")
    stored.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=stored.parent) as scratch:
        for name, data in files.items():
            if data is None:
                session.notify(f"model.keep: {name} is left out, as the files may have {MOST_BYTES >> 20} MB in all.")
                continue
            # twinopt's own files have the first right to their names.
            file = Path(scratch, "files", f"model-{name}" if name in RUN else name)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(data)
        if Path(scratch, "files").is_dir():
            Path(scratch, "files").rename(stored)
