"""The process in which a model runs, apart from twinopt's own, so that it can crash, hang or be killed alone.

Orders arrive pickled on standard input. Each record is appended to a file the moment that it exists, so a crash
takes only its own run with it. Standard output carries the model's log, and a signal when an order is done.
"""

import os
import pickle
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from twinopt.engine.errors import InputError, ModelError, TwinoptError
from twinopt.models_adapters.hosting.attempts import attempt, trace

RECORDS = "records"
# After the signal comes one of these: the order is done; it is done and this process ends; no record can be written.
DONE, SPENT, NO_ROOM = b"D", b"S", b"F"


def signal_of(scratch: Path) -> bytes:
    return b"\0" + scratch.name.encode() + b"\0"


def loading_error(error: BaseException) -> TwinoptError:
    if isinstance(error, InputError):
        return InputError(f"model: {error}")
    return ModelError(f"the model cannot be loaded: {type(error).__name__}: {error}\n{trace(error)}".rstrip())


def serve(scratch: Path, mark: str, owners: list[str]) -> None:
    # Private copies, so that a model that reads its input or redirects its output disturbs nothing.
    orders, signals = os.fdopen(os.dup(0), "rb"), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    guard = [
        sys.executable,
        "-P",
        "-m",
        "twinopt.models_adapters.hosting.guard",
        str(scratch),
        str(os.getpid()),
        *owners,
    ]
    unmarked = {name: value for name, value in os.environ.items() if name != mark}
    subprocess.Popen(guard, env=unmarked, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True)

    with ExitStack() as stack:
        records = stack.enter_context(open(scratch / RECORDS, "ab", buffering=0))

        def keep(entry: object) -> None:
            data = pickle.dumps(entry)
            if records.write(data) != len(data):
                raise OSError("the disk is full")

        try:
            paths, folder, packed = pickle.load(orders)
            sys.path += [path for path in paths if path not in sys.path]
            os.chdir(folder)
            model = stack.enter_context(pickle.loads(packed).open(folder, scratch))
        except (Exception, SystemExit) as error:
            keep(loading_error(error))
            os.write(signals, signal_of(scratch) + SPENT)
            return
        usable = True
        while usable:
            os.write(signals, signal_of(scratch) + DONE)
            try:
                calls, seconds = pickle.load(orders)
            except EOFError:
                return
            try:
                usable = attempt(model, calls, seconds, keep)
            except OSError:
                os.write(signals, signal_of(scratch) + NO_ROOM)
                return
    os.write(signals, signal_of(scratch) + SPENT)


if __name__ == "__main__":
    serve(Path(sys.argv[1]), sys.argv[2], sys.argv[3:])
