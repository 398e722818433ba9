#!/usr/bin/env bash
# Tries `--address slurm` on a real SLURM of two nodes, which it sets up in a network namespace of its own.
# It needs Linux, root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. It takes three minutes.
set -euo pipefail
if [ -z "${INSIDE:-}" ]; then
  PATH="$(cd "$(dirname "$0")/.." && pwd)/.venv/bin:$PATH" INSIDE=1 \
    exec unshare --net --mount --uts --pid --fork --mount-proc --kill-child "$0"
fi

ip link set lo up
# SLURM resolves no name on a machine that has only loopback.
ip link add near type veth peer name far
ip address add 10.77.0.1/24 dev near
ip link set near up
ip link set far up
hostname localhost
work=$(mktemp -d)
trap 'cd /; rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"
mkdir state first second study
export SLURM_CONF=$work/slurm.conf HOME=$work
cat >slurm.conf <<END
ClusterName=trial
SlurmctldHost=localhost(10.77.0.1)
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/%n
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/%n.pid
SlurmdLogFile=$work/%n.log
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
SelectType=select/cons_tres
ReturnToService=2
NodeName=first NodeHostname=localhost NodeAddr=10.77.0.1 Port=7001 CPUs=2
NodeName=second NodeHostname=localhost NodeAddr=10.77.0.1 Port=7002 CPUs=2
PartitionName=all Nodes=first,second Default=YES State=UP
END
mungekey --create --keyfile munge.key
munged --force --key-file munge.key --socket "$work/munge.socket" --pid-file munge.pid --log-file munge.log --seed-file seed
slurmctld
slurmd -N first
slurmd -N second

cd study
cat >model.py <<'END'
import os, random, time

def simulate(x, seed):
    time.sleep(1)
    with open(os.environ["CALLS"], "a") as file:
        file.write(f"{os.environ['SLURMD_NODENAME']} {x} {seed}\n")
    return (x["a"] - 30) ** 2 + (x["b"] - 70) ** 2 + random.Random(f"{seed} {x}").gauss(0, 20)
END
cat >study.toml <<'END'
[model]
python = "model.py:simulate"
[variables]
a = { low = 0, high = 100 }
b = { low = 0, high = 100 }
[search]
budget = 160
END

submit() {
  CALLS=$work/calls sbatch --wait --nodes=2 --ntasks-per-node=1 --cpus-per-task=2 --time="$1" --output="$2.log" \
    --wrap "twinopt run study.toml --address slurm --fast --out $2" || { cat "$2.log"; exit 1; }
  cat "$2.log"
}
submit 1 short
submit 5 long

python - <<END
import json
short, long = (json.load(open(f"{name}/result.json")) for name in ("short", "long"))
assert short["stopped"] == "time_limit" and short["confirmed"], "the first job should confirm an answer in time"
assert long["stopped"] == "budget" and long["workers"] == 4, "the second should spend the budget on both nodes"
assert long["cache_hits"] >= short["runs"] // 2, "the second should go on from the first"
assert {line.split()[0] for line in open("$work/calls")} == {"first", "second"}
print(f"Passed: the first job made {short['runs']} runs, and the second found {long['cache_hits']} of them again.")
END
