#!/bin/bash
# until-done.sh CASE [RUN OPTIONS]: inside a SLURM job, run once, and requeue if there is more to do.
# The .sbatch scripts beside it hold the site settings.
set -u
PNPS=${PNPS:-hpc-pnps}
case_file=${1:?usage: sbatch SCRIPT CASE [RUN OPTIONS]}
shift
directory=$(basename "${case_file%.*}").run
previous=
for word; do
    case $previous in -o | --output) directory=$word ;; esac
    case $word in --output=*) directory=${word#*=} ;; esac
    previous=$word
done

# A finished task or a new checkpoint is progress.
progress() { "$PNPS" status "$directory" 2>/dev/null | grep -E '^(done|failed|checkpoints):'; }

# The last job of an array has the array's own id, which would name all of them.
job=$SLURM_JOB_ID
[[ ${SLURM_ARRAY_JOB_ID:-} ]] && job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

# SLURM would requeue a cancelled job too. One that met its time limit should go on.
is_wanted() {
    local state
    unset "${!SQUEUE_@}"
    state=$(patiently squeue --noheader --states=all --jobs="$job" --format='%T %r')
    [[ $state == RUNNING* || $state == *TimeLimit ]]
}
patiently() {
    for pause in 1 2 4 8 16 32 64; do
        "$@" && return
        sleep "$pause"
    done
    echo "SLURM does not answer." >&2
    return 1
}

ranks=0
for part in ${SLURM_TASKS_PER_NODE//,/ }; do # as in 4(x2),3
    [[ $part =~ ^([0-9]+)(\(x([0-9]+))? ]] && ((ranks += BASH_REMATCH[1] * ${BASH_REMATCH[3]:-1}))
done
[[ ${ONE_MESH:-} ]] && set -- --ranks-per-task "$ranks" "$@"
MPI_TYPE=${MPI_TYPE:-$("$PNPS" mpi-type 2>/dev/null || echo pmi2)}

trap : TERM USR1 # the ranks handle these; the shell must outlive them
before=$(progress)
# Without --wait, a rank that dies inside MPI_Init leaves the others spinning to the time limit.
srun --mpi="$MPI_TYPE" --ntasks="$ranks" --wait=120 "$PNPS" run "$case_file" -o "$directory" "$@"
status=$?

# 0 and 2 are final. So is 1 if no task is left; but srun also gives 1 when memory ran out.
# 75 is a clean stop, and anything else a crash or a lost node.
counter=$directory/.idle-runs-${SLURM_ARRAY_TASK_ID:-0}
finished() { "$PNPS" status "$directory" 2>/dev/null | grep -qE '^left: +0$'; }
if ((status == 0 || status == 2)) || { ((status == 1)) && finished; }; then
    rm -f "$counter"
    exit "$status"
fi
idle=0
if [[ $(progress) == "$before" ]]; then
    idle=$(($(cat "$counter" 2>/dev/null || echo 0) + 1))
fi
mkdir -p "$directory" # the run may have died before making it
if ((idle >= MOST_IDLE_RUNS)) || ! echo "$idle" >"$counter"; then
    echo "No progress in $idle runs. Giving up: read the log above, or raise --time." >&2
    rm -f "$counter"
    exit 1
fi
if is_wanted; then
    echo "Stopped with status $status; requeueing." >&2
    patiently scontrol requeue "$job"
else
    echo "The job was ended from outside, and is not requeued. Submit it again to go on." >&2
    rm -f "$counter"
fi
exit "$status"
