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
    """Solves it at once, and estimates its error too if the settings ask for that."""

    def __init__(
        self, level: Level, found: Observables, background: float, monitor: Callable[[], None]
    ) -> None:
        self._domain, self._found, settings = level.domain, found, level.problem.settings
        domain = level.domain.without_molecule()
        empty = Level(replace(level.problem, layout=domain.layout, mobility=False), domain)
        progress = Progress(background=background)
        open_pore = empty.solve(progress, monitor)
        self.iterations = progress.iterations
        self.blockade = Blockade.between(found, open_pore)
        self.settled_within = 0.0
        self._estimate: Estimate | None = None
        if settings.estimate_error and np.isfinite(self.blockade.value):
            self.settled_within = settled_within(settings.accuracy, self.blockade.value)
            with empty.estimator(open_pore, monitor, self.settled_within) as estimator:
                self._estimate = estimator.estimate

    def compare(self, estimate: Estimate) -> tuple[float, np.ndarray | float]:
        """Gives `blockade` its error. Returns that relatively, and the own cells' shares in it."""
        if self._estimate is None:
            return 0.0, 0.0
        self.blockade, shares = estimated(
            self.blockade, self._found, estimate, self._estimate, self._domain
        )
        return self.blockade.error / self.blockade.scale, shares
