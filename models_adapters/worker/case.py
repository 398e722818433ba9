"""A case: the study's model with one set of parameters, such as a scenario's, as one worker knows it."""

import copy

import cloudpickle

from twinopt.models_adapters.identity.dependencies import FILE, UNSTEADY, Dependencies
from twinopt.models_adapters.identity.hashes import content_hash
from twinopt.models_adapters.identity.paths import path_of
from twinopt.models_adapters.identity.versions import ChangedError
from twinopt.models_adapters.simulation import SimulationSpec

MOST_WRITTEN = 10_000


class WorkerCase:
    """`local` says that this is the only worker, and that it lives in the user's own process.

    debuggable: whether the model moves to this process if it calls for a debugger.
    in_process: whether it runs in this process.
    dependencies: what it has been seen to use since `take_dependencies` was last called. Its host adds to this.
    written: the files that it has written in this worker.
    new_workdirs: how often it was found to have written to a place that this worker shared with the others.
    """

    def __init__(self, number: int, simulation: SimulationSpec, local: bool, debugged: bool) -> None:
        self.number, self.simulation = number, simulation
        adapter, identity = simulation.adapter, simulation.identity
        limited = simulation.timeout is not None or simulation.start_timeout is not None or simulation.traits.afresh
        self.debuggable = local and not limited and adapter.in_process != "never"
        self.in_process = self.debuggable and (adapter.in_process == "always" or debugged or not _is_picklable(adapter))
        self.dependencies = Dependencies()
        self.written: set[str] = set()
        self.new_workdirs = 0
        files = {key.partition(":")[2]: state for key, state in identity.declared.items() if key.startswith(FILE)}
        self._files = {name: state for name, state in files.items() if name not in identity.code}
        self._databases: set[str] = set()

    @property
    def exclusive(self) -> bool:
        """Whether it is closed before the worker turns to another case.

        An open model holds its licence, and a file that is loaded into this process holds sys.modules.
        """
        simulation = self.simulation
        holds_modules = self.in_process and simulation.adapter.in_process != "always"
        return bool(simulation.licences) or simulation.traits.afresh or holds_modules

    def take_dependencies(self) -> Dependencies | None:
        """Raises a ChangedError if a file has changed that a run may have read. Code is read only at loading."""
        dependencies, identity = None, self.simulation.identity
        if self.dependencies:
            dependencies = copy.copy(self.dependencies)
            vars(self.dependencies).update(vars(Dependencies()))
            self._databases |= {name for name, file_kind in dependencies.file_kinds.items() if file_kind == "database"}
            for key, state in dependencies.inputs.items():
                kind, _, name = key.partition(":")
                if kind == FILE and dependencies.file_kinds.get(name) != "code":
                    self._files.setdefault(name, state)
            self.written |= dependencies.written.keys() if len(self.written) < MOST_WRITTEN else set()
        for name, state in list(self._files.items()):
            if name not in identity.firm and (name in self.written or name in self.simulation.traits.written):
                del self._files[name]
            elif content_hash(path_of(name, self.simulation.folder)) != state:
                if name in identity.firm or name not in self._databases:
                    raise ChangedError.of(f"{FILE}:{name}")
                del self._files[name]
                dependencies = dependencies or Dependencies()
                dependencies.written[name], dependencies.rewritten[name] = True, UNSTEADY
        return dependencies


def _is_picklable(adapter: object) -> bool:
    try:
        return bool(cloudpickle.dumps(adapter))
    except Exception:
        return False
