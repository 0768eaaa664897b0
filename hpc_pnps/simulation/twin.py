"""The empty pore on the mesh of a task with a molecule, for its blockade."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpc_pnps.adaptivity.blockade import Blockade, estimated, settled_within
from hpc_pnps.adaptivity.estimate import Estimate
from hpc_pnps.physics.observables import Observables
from hpc_pnps.simulation.level import Level
from hpc_pnps.solvers.nonlinear import Progress


class Twin:
    """Solves it at once. `found` are the outputs with the molecule."""

    def __init__(
        self, level: Level, found: Observables, background: float, monitor: Callable[[], None]
    ) -> None:
        self._domain, self._monitor, settings = level.domain, monitor, level.problem.settings
        domain = level.domain.without_molecule()
        self._level = Level(replace(level.problem, layout=domain.layout, mobility=False), domain)
        progress = Progress(background=background)
        self._open = self._level.solve(progress, monitor)
        self.iterations = progress.iterations
        self.blockade = self._first = Blockade.between(found, self._open)
        self.settled_within = 0.0
        self._estimate: Estimate | None = None
        if np.isfinite(self.blockade.value):
            self.settled_within = settled_within(settings.accuracy, self.blockade.value)

    def compare(self, found: Observables, estimate: Estimate) -> tuple[float, np.ndarray | float]:
        """Gives `blockade` its error. Returns that relatively, and the own cells' shares in it.

        `found` are the outputs that the task will report.
        """
        if not self.settled_within:
            return 0.0, 0.0
        if self._estimate is None:
            # Away from the molecule, the empty pore's correction is all but the same.
            asked = self._open, self._monitor, self.settled_within, estimate.correction
            with self._level.estimator(*asked) as estimator:
                self._estimate = estimator.estimate
        self.blockade, shares = estimated(
            self._first, found, estimate, self._estimate, self._domain
        )
        return self.blockade.error / self.blockade.scale, shares
