#!/bin/bash
# Strong, weak and farm scaling across the nodes of an allocation.
#
#     sbatch jobs/scaling.sbatch CASE [SCALING OPTIONS]
#
# ---- Site settings ----------------------------------------------------------------------------
#SBATCH --job-name=pnps-scaling
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=04:00:00
# Load your environment here, for example: spack env activate ~/hpc-pnps
PNPS=${PNPS:-hpc-pnps}      # in a clone: CLONE/.venv/bin/hpc-pnps
MPI_TYPE=${MPI_TYPE:-$("$PNPS" mpi-type)} # for `srun --mpi`
# -----------------------------------------------------------------------------------------------
set -u
ranks=1
for ((count = 2; count < SLURM_NTASKS; count *= 2)); do ranks+=,$count; done
((SLURM_NTASKS > 1)) && ranks+=,$SLURM_NTASKS
exec "$PNPS" scaling --ranks "$ranks" --launcher "srun --mpi=$MPI_TYPE --wait=120 --nodes=1-$SLURM_JOB_NUM_NODES" "$@"
