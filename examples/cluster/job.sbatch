#!/bin/bash
#SBATCH --job-name=twinopt
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --time=08:00:00

# Submit it with `sbatch job.sbatch study.toml`, from a shell in which twinopt is installed on a disk that all nodes see.
# If the time runs out before the budget does, submit it again: the study goes on from the cache.
twinopt run "$1" --address slurm --fast
