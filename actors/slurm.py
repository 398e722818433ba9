"""A Ray cluster on the nodes of the SLURM job that this process runs in.

The head is started here, like an embedded Ray, and `srun` starts this module on each of the other nodes.
"""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from twinopt.actors.cluster import OBJECT_STORE_BYTES, confined, cores, embedded, private_home
from twinopt.engine.errors import OptionError, TwinoptError, shorten, warn

ADDRESS = "slurm"
JOINING_SECONDS = 180
# What is kept for writing the report and copying the cache back: this share of the job's time, within these seconds.
CLOSING_SHARE, LEAST_CLOSING, MOST_CLOSING = 0.05, 15, 300


@dataclass(frozen=True)
class SlurmJob:
    """`deadline` is the time by which a command should stop simulating, or None if the job has no limit."""

    nodes: int
    deadline: float | None

    @classmethod
    def present(cls) -> Self:
        if not (job := os.environ.get("SLURM_JOB_ID")):
            raise OptionError(
                "address: this is no SLURM job; put the command in a batch script, and submit it with sbatch"
            )
        if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
            raise OptionError("address: srun has started this command many times; run it once, without srun")
        nodes, left = int(os.environ.get("SLURM_JOB_NUM_NODES", 1)), _seconds_left(job)
        if left is None:
            return cls(nodes, None)
        return cls(nodes, time.time() + left - min(max(CLOSING_SHARE * left, LEAST_CLOSING), MOST_CLOSING))

    @contextmanager
    def cluster(self, verbose: bool) -> Iterator[None]:
        """With one node, Ray stays on loopback. With more, it listens on their network, and asks for a token."""
        with embedded(_cpus(), verbose=verbose, host=_own_address() if self.nodes > 1 else None) as home:
            if self.nodes == 1:
                yield
                return
            with _other_nodes(self.nodes - 1, home):
                yield


def _seconds_left(job: str) -> float | None:
    try:
        asked = subprocess.run(["squeue", "-h", "-j", job, "-o", "%L"], capture_output=True, text=True, timeout=60)
        text = asked.stdout.strip()
    except (OSError, subprocess.TimeoutExpired):
        text = ""
    # The form is days-hours:minutes:seconds, without any leading parts that are 0.
    if re.fullmatch(r"(\d+-)?(\d+:)?\d+:\d+", text):
        parts = reversed(re.split("[-:]", text))
        return float(sum(int(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86_400), strict=False)))
    if text != "UNLIMITED" and (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdecimal():
        return int(end) - time.time()
    if text != "UNLIMITED":
        warn("squeue did not tell when this job ends; give --time-limit, so that the study ends in time.")
    return None


def _cpus() -> int:
    """Where SLURM does not confine a job to its CPUs, the process sees them all."""
    return int(os.environ.get("SLURM_CPUS_ON_NODE") or cores())


def _own_address() -> str:
    """That by which the cluster knows this node. Ray would look for a route to the internet instead."""
    name = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
    try:
        shown = subprocess.run(["scontrol", "show", "node", name], capture_output=True, text=True, timeout=60).stdout
        return socket.gethostbyname(
            found[1] if (found := re.search(r"NodeAddr=(\S+)", shown)) else socket.gethostname()
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise TwinoptError(f"the address of the node {name} cannot be found ({shorten(error)}); use one node") from None


@contextmanager
def _other_nodes(count: int, home: Path) -> Iterator[None]:
    import ray

    command = ["srun", "--overlap", f"--nodes={count}", f"--ntasks={count}", "--ntasks-per-node=1", "--cpu-bind=none"]
    command += ["--export=ALL", "--kill-on-bad-exit=0", f"--exclude={os.environ['SLURMD_NODENAME']}"]
    command += [sys.executable, "-P", "-m", __name__, ray.get_runtime_context().gcs_address]
    environment = os.environ | {"RAY_AUTH_TOKEN": (home / "token").read_text()}
    with tempfile.TemporaryFile("w+") as log:
        step = subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True
        )
        try:
            began, joined = time.monotonic(), 0
            while joined < count and step.poll() is None and time.monotonic() - began < JOINING_SECONDS:
                time.sleep(0.2)
                joined = sum(node["Alive"] for node in ray.nodes()) - 1  # type: ignore[no-untyped-call]
            if joined < count:
                log.seek(0)
                cause = (
                    f"Only {joined + 1} of the job's {count + 1} nodes have joined, and the study goes on with those"
                )
                warn(f"{cause}. srun said: {shorten(log.read().strip()[-300:] or 'nothing', 300)}")
            yield
        finally:
            # Each node ends when its input does.
            try:
                step.communicate(timeout=15)
            except subprocess.TimeoutExpired:
                step.kill()
                step.wait()


def _serve(head: str) -> None:
    """Be a node of the cluster until standard input ends. SLURM then ends what is left of the step."""
    # At the time limit, the command needs its nodes until it has saved the best so far.
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    os.environ["RAY_AUTH_MODE"] = "token"
    with private_home() as home, confined(home, to_loopback=False, token=os.environ["RAY_AUTH_TOKEN"]):
        command = [sys.executable, "-P", "-m", "ray.scripts.scripts", "start", f"--address={head}"]
        command += [f"--node-ip-address={_own_address()}", f"--num-cpus={_cpus()}", "--disable-usage-stats"]
        command += [f"--object-store-memory={OBJECT_STORE_BYTES}", "--min-worker-port=0", "--max-worker-port=0"]
        subprocess.run(command, stdin=subprocess.DEVNULL, check=True)
        sys.stdin.read()


if __name__ == "__main__":
    _serve(sys.argv[1])
