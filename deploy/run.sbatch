#!/usr/bin/env bash
# One run on the cores of one node. The arguments are those of `fpfpipe run`:
#
#     sbatch deploy/run.sbatch exposures -o field.fpf
#
# If the time runs out, submit it again: finished visits are skipped.

#SBATCH --job-name=fpfpipe
#SBATCH --nodes=1
#SBATCH --cpus-per-task=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --output=fpfpipe-%j.log

# With exec, Slurm's SIGTERM reaches fpfpipe, which then stops in good order.
exec fpfpipe run "$@" --workers "$SLURM_CPUS_PER_TASK"
