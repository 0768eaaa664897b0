#!/bin/bash
# Without a scheduler: run a case, and start it again after a crash.
#
#     jobs/mpirun.sh CASE [RUN OPTIONS]
#
# ---- Site settings ----------------------------------------------------------------------------
PNPS=${PNPS:-hpc-pnps}      # in a clone: CLONE/.venv/bin/hpc-pnps
MPIRUN=${MPIRUN:-mpirun}    # the one that belongs to your mpi4py
RANKS=${RANKS:-2}
MOST_RESTARTS=${MOST_RESTARTS:-10}
# -----------------------------------------------------------------------------------------------
set -u
# Open MPI kills its ranks a second after SIGTERM or Ctrl-C. SIGUSR1 leaves them time to save.
# A second request ends it at once.
job= asked=
ask() {
    [[ $job ]] && if [[ $asked ]]; then kill -TERM "$job" && sleep 2 && kill -KILL -- "-$job"; else kill -USR1 "$job"; fi
    asked=1
}
trap 'ask 2>/dev/null' HUP INT TERM USR1
for ((restart = 0; restart <= MOST_RESTARTS; restart++)); do
    HPC_PNPS_RELAY=1 setsid "$MPIRUN" -n "$RANKS" "$PNPS" run "$@" </dev/null &
    job=$!
    while kill -0 "$job" 2>/dev/null; do wait "$job"; done
    wait "$job"
    status=$?
    [[ $asked ]] && exit "$status"
    # Done, failed tasks, bad input, asked to stop, or not installed: none is a crash.
    case $status in 0 | 1 | 2 | 75 | 126 | 127 | 130 | 255) exit "$status" ;; esac
    echo "Crashed with status $status; starting again." >&2
done
exit "$status"
