#!/usr/bin/env bash
# One map, shared among four nodes. Submit it with: sbatch slurm.sh
# If the job runs out of time, submit it again: it resumes from the checkpoints in results/.
#SBATCH --job-name=ehijax
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=01:00:00
set -euo pipefail

# This script runs on the first node, as does process 0, so it can ask there for a free port.
port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("", 0)); print(s.getsockname()[1])')
COORDINATOR="$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p):$port"
export COORDINATOR

# The single quotes leave SLURM_PROCID for each task to fill in.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit bash -c '
  ehijax map cdms-ii-si supercdms-2014 --vary mass 5 30 --vary fn-fp -1 1 --points 300 \
    --out results \
    --coordinator "$COORDINATOR" --processes "$SLURM_NTASKS" --process-id "$SLURM_PROCID"'
