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
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import psutil

from twinopt.actors.ray_names import CLUSTER_CONFIG, CONFINING, WORKER_LOGS, require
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


@contextmanager
def connect(address: str | None, cpus: int, verbose: bool = False) -> Iterator[Cluster]:
    """The caller's Ray if they have started one, else the cluster at `address`, else an embedded one."""
    if _is_running():
        require(CLUSTER_CONFIG)
        yield Cluster(embedded=False)
        return
    # Imported in a notebook, Ray advertises widgets for a display that twinopt does not use.
    logging.getLogger("ray.widgets.util").setLevel(logging.WARNING)
    require(CLUSTER_CONFIG, WORKER_LOGS)
    # Ray prints its nodes' warnings, such as one on the number of processes, even when told to keep logs away.
    quiet = mock.patch("ray._private.worker._worker_logs_enabled", verbose)
    with quiet, embedded(cpus, verbose=verbose) if address is None else _join_cluster(address, verbose):
        yield Cluster(embedded=address is None)


@contextmanager
def embedded(cpus: int, gpus: int | None = None, verbose: bool = False) -> Iterator[None]:
    """A Ray that listens on loopback only, makes no outward request, and leaves no process or file behind."""
    require(*CONFINING)
    import ray

    short = len(tempfile.gettempdir()) <= LONGEST_TEMPORARY_PATH or sys.platform == "win32"
    with (
        tempfile.TemporaryDirectory(prefix="twin", dir=None if short else "/tmp", ignore_cleanup_errors=True) as name,
        # If this process is killed, even while Ray starts, the guard ends all that bears its mark.
        guard.guarding(Path(name)),
    ):
        home, earlier = Path(name), set(psutil.Process().children())
        own: set[psutil.Process] = set()
        try:
            try:
                with confined_to_loopback(home), without_services(), _blocking_signals():
                    ray.init(
                        "local",
                        num_cpus=cpus,
                        num_gpus=gpus,
                        include_dashboard=False,
                        object_store_memory=OBJECT_STORE_BYTES,
                        _temp_dir=str(home),
                        **_logging(verbose),  # type: ignore[arg-type]
                    )
            finally:
                own = set(psutil.Process().children()) - earlier
            # In case the mark cannot be read, as on macOS.
            (home / "pids").write_text("\n".join(str(process.pid) for process in _with_descendants(own)))
            yield
        finally:
            family = _with_descendants(own)
            try:
                # Ray would ask them to end with a signal that they do not hear, and wait.
                with _keeping_handlers(), mock.patch.object(subprocess.Popen, "terminate", subprocess.Popen.kill):
                    ray.shutdown()
            finally:
                for process in family:
                    with suppress(psutil.Error):
                        process.kill()
                psutil.wait_procs([process for process in family if process in own or guard.is_alive(process)], 2)
                _forget_token()


@contextmanager
def confined_to_loopback(home: Path) -> Iterator[None]:
    """Ray processes started inside this block have `home` for their home, and stay on loopback.

    A head node asks three cloud-metadata addresses where it is, even with usage statistics off, unless its home
    holds ray_bootstrap_config.yaml. The user's own home must not be written to, hence a private one.
    """
    require(*CONFINING)
    from ray._private import ray_constants

    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    (home / "token").write_text(secrets.token_hex(32))
    environment = {
        guard.marker_variable(home): "1",
        # Ray's processes would otherwise write their titles over their environment, and so over that mark.
        "SPT_NOENV": "1",
        "HOME": str(home),
        "USERPROFILE": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(home / "token"),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        # Some of Ray's processes would reach each other through a company's proxy.
        **dict.fromkeys(("no_proxy", "NO_PROXY", "no_grpc_proxy"), "127.0.0.1,localhost,::1"),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        # Ray would kill a simulator actor for memory that the model's own process holds.
        "RAY_memory_monitor_refresh_ms": "0",
        # Otherwise a process is started for each CPU, wanted or not.
        "RAY_prestart_worker_first_driver": "0",
        "RAY_enable_worker_prestart": "0",
    }
    # The constant is read when Ray is imported, which the caller may have done already.
    with mock.patch.dict(os.environ, environment), mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False):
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
        with _keeping_handlers():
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
