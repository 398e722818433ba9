"""Starting a Ray that stays on this machine, or joining one that is running."""

import logging
import os
import secrets
import signal
import site
import socket
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, chdir, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import psutil

from twinopt.actors.ray_names import CONFINING, UV_HOOK, WORKER_LOGS, require
from twinopt.actors.signals import ENDING_SIGNALS
from twinopt.engine.errors import OptionError, shorten
from twinopt.models_adapters.worker import guard

OBJECT_STORE_BYTES = 256 * 2**20
# Ray's socket paths add about 70 characters to this folder's, and may not pass 103.
LONGEST_TEMPORARY_PATH = 18


@dataclass(frozen=True)
class Cluster:
    """`embedded` says that twinopt started it, so that it is this machine and will not grow."""

    embedded: bool

    @property
    def cpus(self) -> int:
        import ray

        return int(ray.cluster_resources().get("CPU", 0))


def is_embedded(address: str | None) -> bool:
    """Whether `connect` would start a Ray of its own."""
    return address is None and not _is_running()


def _is_running() -> bool:
    return (ray := sys.modules.get("ray")) is not None and bool(ray.is_initialized())


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def connect(
    address: str | None, cpus: int, verbose: bool = False, own: AbstractContextManager[None] | None = None
) -> Iterator[Cluster]:
    """The caller's Ray if they have started one, else the cluster at `address`, else an embedded one.

    own: starts the cluster that the address stands for.
    """
    if _is_running():
        yield Cluster(embedded=False)
        return
    # Imported in a notebook, Ray advertises widgets for a display that twinopt does not use.
    logging.getLogger("ray.widgets.util").setLevel(logging.WARNING)
    # Ray reads this when it is imported. Its earlier releases ask for no token unless they are told to.
    mode = {} if address and not own else {"RAY_AUTH_MODE": os.environ.get("RAY_AUTH_MODE", "token")}
    # Its earlier releases announce a change in how they hide GPUs, which makes no difference here.
    warnings.filterwarnings("ignore", "Tip: In future versions of Ray", FutureWarning)
    with mock.patch.dict(os.environ, mode):
        require(WORKER_LOGS, UV_HOOK)
    with (
        # Ray prints its nodes' warnings, such as one on the number of processes, even when told to keep logs away.
        mock.patch(WORKER_LOGS.replace(":", "."), verbose),
        # Under `uv run`, it would copy the project and build a new environment for each process.
        mock.patch(UV_HOOK.replace(":", "."), False),
        own or (embedded(cpus, verbose=verbose) if address is None else _join_cluster(address, verbose)),
    ):
        yield Cluster(embedded=address is None)


@contextmanager
def embedded(cpus: int, gpus: int | None = None, verbose: bool = False, host: str | None = None) -> Iterator[Path]:
    """A Ray that makes no outward request, and leaves no process or file behind. It gives its private folder.

    It listens on loopback only, unless it is to be the head of other nodes, at the address `host`.
    """
    require(*CONFINING)
    import ray

    with private_home() as home:
        earlier, own = set(psutil.Process().children()), set[psutil.Process]()
        try:
            try:
                with confined(home, to_loopback=host is None), without_services(), _blocking_signals(), _unshadowed():
                    ray.init(
                        "local",
                        num_cpus=cpus,
                        num_gpus=gpus,
                        include_dashboard=False,
                        object_store_memory=OBJECT_STORE_BYTES,
                        _temp_dir=str(home),
                        **_logging(verbose) | ({"_node_ip_address": host} if host else {}),  # type: ignore[arg-type]
                    )
            finally:
                own = set(psutil.Process().children()) - earlier
            # In case the mark cannot be read, as on macOS.
            (home / "pids").write_text("\n".join(str(process.pid) for process in _with_descendants(own)))
            yield home
        finally:
            family = _with_descendants(own)
            try:
                # Ray would ask them to end with a signal that they do not hear, and wait.
                with _keeping_handlers(), mock.patch.object(subprocess.Popen, "terminate", subprocess.Popen.kill):
                    ray.shutdown()
            finally:
                guard.kill_all_but_guards(family)
                psutil.wait_procs([process for process in family if process in own or guard.is_alive(process)], 2)
                _forget_token()


@contextmanager
def private_home() -> Iterator[Path]:
    """A folder for Ray. If this process is killed, even while Ray starts, a guard ends all that bear its mark."""
    short = len(tempfile.gettempdir()) <= LONGEST_TEMPORARY_PATH or sys.platform == "win32"
    with (
        tempfile.TemporaryDirectory(prefix="twin", dir=None if short else "/tmp", ignore_cleanup_errors=True) as name,
        guard.guarding(Path(name)),
    ):
        yield Path(name)


@contextmanager
def confined(home: Path, to_loopback: bool = True, token: str | None = None) -> Iterator[None]:
    """Ray processes started inside this block have `home` for their home, and ask for a token.

    A head node asks three cloud-metadata addresses where it is, even with usage statistics off, unless its home
    holds ray_bootstrap_config.yaml. The user's own home must not be written to, hence a private one.
    """
    require(*CONFINING)
    from ray._private import ray_constants
    from ray._private.authentication.authentication_utils import is_token_auth_enabled

    if not (to_loopback or is_token_auth_enabled()):
        raise OptionError("address: a Ray on the network must ask for a token; unset RAY_AUTH_MODE, or use one node")
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    (home / "token").write_text(token or secrets.token_hex(32))
    environment = {
        guard.marker_variable(home): "1",
        # Ray's processes would otherwise write their titles over their environment, and so over that mark.
        "SPT_NOENV": "1",
        "HOME": str(home),
        "USERPROFILE": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        # They must agree with this process, whose user may have turned tokens off.
        "RAY_AUTH_MODE": "token" if is_token_auth_enabled() else "disabled",
        "RAY_AUTH_TOKEN_PATH": str(home / "token"),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": str(int(not to_loopback)),
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        # Some of Ray's processes would reach each other through a company's proxy.
        **dict.fromkeys(("no_proxy", "NO_PROXY", "no_grpc_proxy"), "127.0.0.1,localhost,::1" if to_loopback else "*"),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        # Ray would kill a simulator actor for memory that the model's own process holds.
        "RAY_memory_monitor_refresh_ms": "0",
        # Ray would lower its workers' priority so far that any other busy program all but stops a study.
        "RAY_worker_niceness": os.environ.get("RAY_worker_niceness", "0"),  # noqa: SIM112
        # Otherwise a process is started for each CPU, wanted or not.
        "RAY_prestart_worker_first_driver": "0",
        "RAY_enable_worker_prestart": "0",
    }
    # The constant is read when Ray is imported, which the caller may have done already.
    with (
        mock.patch.dict(os.environ, environment),
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", not to_loopback),
    ):
        os.environ.pop("RAY_AUTH_TOKEN", None)
        _forget_token()
        yield


@contextmanager
def without_services() -> Iterator[None]:
    """Skip the autoscaler, dashboard and log relay: they take seconds to start, and `ray.init` has no switch."""
    from ray._private.node import Node

    with ExitStack() as stack:
        for service in ("start_monitor", "start_api_server", "start_log_monitor"):
            stack.enter_context(mock.patch.object(Node, service))
        # As in a plain `pip install ray`, the node's agent then loads no dashboard and opens no web port.
        stack.enter_context(mock.patch("ray._private.utils.get_dashboard_dependency_error"))
        yield


@contextmanager
def _join_cluster(address: str, verbose: bool) -> Iterator[None]:
    if "://" in address or address == "local":
        cure = 'run twinopt on one of its nodes with "auto", or through `ray submit` or `ray job submit`'
        raise OptionError(f"address: {shorten(address)} is not the host:port of a cluster; {cure}")
    host, _, port = address.rpartition(":")
    try:
        if address != "auto":
            # Ray itself would keep trying for minutes.
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, ValueError, OverflowError):
        raise OptionError(
            f"address: nothing answers at {shorten(address)}; give the head's host:port, or auto"
        ) from None
    import ray

    try:
        with _keeping_handlers(), _unshadowed():
            ray.init(address, **_logging(verbose))  # type: ignore[arg-type]
    except (ConnectionError, RuntimeError, ray.exceptions.AuthenticationError) as error:
        ray.shutdown()
        cure = "start a cluster with a node on this machine, or leave the address out"
        if sys.platform in ("win32", "darwin"):
            cure = f"set RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=1 for Ray and twinopt, {cure}"
        raise OptionError(f"address: cannot join Ray at {address} ({shorten(error, 200)}); {cure}") from None
    try:
        yield
    finally:
        with _keeping_handlers():
            ray.shutdown()


@contextmanager
def _keeping_handlers() -> Iterator[None]:
    """Ray puts in handlers of its own, in Python and in native code, and leaves them there."""
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in ENDING_SIGNALS if in_main}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if handler is not None:
                signal.signal(number, handler)


@contextmanager
def _blocking_signals() -> Iterator[None]:
    """Processes started in this block never hear SIGTERM or SIGHUP, and this thread hears them afterwards.

    A scheduler sends them to every process of a job, and Ray is needed until the best so far has been saved.
    """
    with ExitStack() as stack:
        if sys.platform != "win32":
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, ENDING_SIGNALS)
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        with _keeping_handlers():
            yield


def _unshadowed() -> AbstractContextManager[None]:
    """Leave a working folder that holds another copy of twinopt, such as the source that was just installed.

    Ray puts the folder in which it starts first on its actors' import path, so they would import that copy.
    """
    package = Path(sys.modules["twinopt"].__path__[0]).resolve()
    shadowed = Path("twinopt", "__init__.py").is_file() and Path("twinopt").resolve() != package
    return chdir(package.parent) if shadowed else nullcontext()


def _logging(verbose: bool) -> dict[str, object]:
    return {"logging_level": logging.INFO if verbose else logging.ERROR, "log_to_driver": verbose}


def _with_descendants(roots: set[psutil.Process]) -> set[psutil.Process]:
    family = set(roots)
    for root in roots:
        with suppress(psutil.Error):
            family.update(root.children(recursive=True))
    return family


def _forget_token() -> None:
    """Ray remembers its token for the life of the process, and each cluster has its own."""
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    AuthenticationTokenLoader.instance().reset_cache()
