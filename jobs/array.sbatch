#!/bin/bash
# A sweep shared by the jobs of an array, which start whenever the queue has room.
#
#     sbatch jobs/array.sbatch CASE [RUN OPTIONS]
#
# ---- Site settings ----------------------------------------------------------------------------
#SBATCH --job-name=pnps-array
#SBATCH --array=0-1
#SBATCH --ntasks=1
#SBATCH --time=04:00:00
#SBATCH --mem-per-cpu=4G
# The warning must leave time for one iteration and one checkpoint.
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
# Load your environment here, for example: spack env activate ~/hpc-pnps
export PNPS=${PNPS:-hpc-pnps}              # in a clone: CLONE/.venv/bin/hpc-pnps
export MPI_TYPE=${MPI_TYPE:-pmi2}          # `srun --mpi=list` shows the choices
export MOST_IDLE_RUNS=${MOST_IDLE_RUNS:-8} # give up after so many runs without progress
# -----------------------------------------------------------------------------------------------

# SLURM runs a copy of this script, so ask it where the original lies.
original=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\.sbatch\).*/\1/p' | head -n 1)
exec bash "$(dirname "$original")/until-done.sh" "$@"
