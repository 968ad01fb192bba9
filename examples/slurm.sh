#!/usr/bin/env bash
# Lightning reads SLURM's variables itself: start one task for each GPU, and tell it the same numbers.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --gres=gpu:8
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

srun python examples/distributed.py --strategy deepspeed_stage_3 \
    --nodes "$SLURM_JOB_NUM_NODES" --devices "$SLURM_NTASKS_PER_NODE"
