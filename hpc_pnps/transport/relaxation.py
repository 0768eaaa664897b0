"""The slowest modes of the Smoluchowski operator, with SLEPc."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from hpc_pnps.errors import SolveError
from hpc_pnps.transport.passage import Landscape


def relaxation_rates_per_ns(path: Landscape, count: int = 3, absorbing: bool = False) -> np.ndarray:
    """Between reflecting ends, leaving out the steady state; or the escape rates between
    absorbing ones. A rate below 1e-12 of the fastest on the grid is lost in round-off."""
    from petsc4py import PETSc
    from slepc4py import SLEPc

    # Finite volumes, made symmetric by the square root of the Boltzmann weight.
    resistance, _ = path.log_weights()
    widths = np.diff(path.s_nm)
    mass = np.log((np.append(widths, 0) + np.append(0, widths)) / 2) - path.energy_kT
    rightward, leftward = np.exp(-resistance - mass[:-1]), np.exp(-resistance - mass[1:])
    diagonal = np.append(rightward, 0) + np.append(0, leftward)
    beside = -np.sqrt(rightward * leftward)
    matrix = scipy.sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1]).tocsr()
    matrix = matrix[1:-1, 1:-1] if absorbing else matrix

    operator = PETSc.Mat().createAIJ(
        matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data), comm=PETSc.COMM_SELF
    )
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    skipped = 0 if absorbing else 1
    try:
        solver.setOperators(operator)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setDimensions(count + skipped)
        solver.setTarget(-path.diffusivity_nm2_per_ns.min() / np.ptp(path.s_nm) ** 2)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.getST().setType("sinvert")
        solver.solve()
        rates = np.sort([solver.getEigenvalue(i).real for i in range(solver.getConverged())])
    finally:
        solver.destroy()
        operator.destroy()
    if len(rates) < count + skipped:
        raise SolveError("SLEPc did not find the relaxation rates")
    rates = rates[skipped : skipped + count]
    return np.asarray(np.where(rates > 1e-12 * diagonal.max(), rates, np.nan))
