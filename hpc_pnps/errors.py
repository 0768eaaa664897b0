"""The failures that reach users as a message and not as a traceback."""


class PnpsError(Exception):
    """Base of every error that hpc-pnps raises on purpose."""


class InputError(PnpsError):
    """A case, file or flag cannot be used. The message names the place and the cure."""


class SolveError(PnpsError):
    """A task could not be meshed or did not converge. Raised on every rank of the task."""


class StoreError(PnpsError):
    """The run directory cannot be written. Earlier results are intact."""


class SetupError(PnpsError):
    """The installation lacks something that solving needs."""


class PetscError(SolveError):
    """PETSc itself failed, and the objects involved can no longer be used or freed."""


class AccuracyError(SolveError):
    """The accuracy asked for needs more cells than are allowed."""


class Stopped(PnpsError):
    """The run was asked to stop. Raised on every rank of a task, after its checkpoint."""
