#!/bin/bash
# A sweep shared by the jobs of an array, which start whenever the queue has room.
#
#     sbatch jobs/array.sbatch CASE [RUN OPTIONS]
#
# ---- Site settings ----------------------------------------------------------------------------
#SBATCH --job-name=pnps-array
#SBATCH --array=0-1
# One rank a CPU. Ask for more here or on sbatch's command line: -n 64, or -N 2 --ntasks-per-node=32.
#SBATCH --time=04:00:00
#SBATCH --mem-per-cpu=4G
# The warning must leave time for one iteration and one checkpoint.
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
# Load your environment here, for example: spack env activate ~/hpc-pnps
export PNPS=${PNPS:-hpc-pnps}              # in a clone: CLONE/.venv/bin/hpc-pnps
export MPI_TYPE=${MPI_TYPE:-}              # for `srun --mpi`; empty: what suits your MPI
export MOST_IDLE_RUNS=${MOST_IDLE_RUNS:-8} # give up after so many runs without progress
# -----------------------------------------------------------------------------------------------

# SLURM runs a copy of this script, so ask it where the original lies.
folder=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=//p' | head -n 1)
until [[ -d $folder || $folder != */* ]]; do folder=${folder%/*}; done
[[ -f $folder/until-done.sh ]] || folder=$SLURM_SUBMIT_DIR
[[ -f $folder/until-done.sh ]] ||
    { echo "Put until-done.sh beside this script: 'hpc-pnps example jobs' writes it." >&2 && exit 2; }
exec bash "$folder/until-done.sh" "$@"
