"""What the commands share: exit statuses, the request to stop, and MPI."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from hpc_pnps.batch import launch
from hpc_pnps.batch.progress import log
from hpc_pnps.batch.signals import StopRequest

if TYPE_CHECKING:
    from mpi4py import MPI

DONE, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75
STOPPABLE = ("run", "transport", "study")

stop = StopRequest()


def world(solver: bool = True) -> MPI.Comm:
    """Start MPI, and with `solver` load the whole stack."""
    from contextlib import nullcontext

    from hpc_pnps._timing import phase
    from hpc_pnps.workflow.stack import import_mpi, import_solver

    stoppable = sys.argv[1:2] and sys.argv[1] in STOPPABLE
    with phase("start-up"), stop.shielded() if stoppable else nullcontext():
        import_mpi()
        from mpi4py import MPI

        launch.unlink_shared_memory(MPI.COMM_WORLD)
        if solver:
            import_solver()
    launch.check_world(MPI.COMM_WORLD)
    if stoppable and MPI.COMM_WORLD.rank == 0 and launch.is_killed_when_interrupted():
        log(
            "Open MPI's mpirun leaves no time to checkpoint after Ctrl-C or SIGTERM. Stop it with "
            "kill -USR1, or start it through mpirun.sh (hpc-pnps example jobs)."
        )
    return MPI.COMM_WORLD
