"""The block systems that the nonlinear schemes solve, each with its preconditioner."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hpc_pnps._collective import largest
from hpc_pnps.assembly.integrals import Integral
from hpc_pnps.case.electrolyte import PER_NM3_PER_MM
from hpc_pnps.physics import integrals, scales
from hpc_pnps.physics.equations import Equations
from hpc_pnps.physics.spaces import OPEN
from hpc_pnps.physics.symbols import FLOW, PNP, POTENTIAL, PRESSURE, STOKES, VELOCITY
from hpc_pnps.solvers import auxiliary, presets
from hpc_pnps.solvers.blocks import BlockSystem, Jacobian, LinearSystem, operator_of
from hpc_pnps.solvers.krylov import LinearSolver
from hpc_pnps.solvers.multigrid import Multigrid
from hpc_pnps.solvers.ohmic import OhmicCorrection
from hpc_pnps.solvers.workspace import Workspace


class Systems:
    """The linear systems of one set of equations. Each is built when a scheme first asks for it."""

    IS_MATRIX_FREE = False

    def __init__(
        self, workspace: Workspace, equations: Equations, permeability: fem.Function | None = None
    ) -> None:
        self.workspace, self.equations = workspace, equations
        self.permeability = permeability
        self._jacobian = Jacobian(workspace, equations)
        self._cycles: dict[str, Multigrid] = {}
        self._viscosity: np.ndarray | float = 1e-9  # in the Stokes matrix

    @cached_property
    def poisson(self) -> LinearSystem:
        """Poisson's equation, with the ions following the potential by their Boltzmann factors."""
        return self._single("poisson_", POTENTIAL, boltzmann=True)

    @cached_property
    def nernst_planck(self) -> list[LinearSystem]:
        return [self._single("ion_", name) for name in self.equations.ions]

    @cached_property
    def pnp(self) -> LinearSystem:
        return self._of_group(PNP)

    @cached_property
    def optional(self) -> list[LinearSystem]:
        """One system for each solver group besides PNP and Stokes."""
        groups = self.equations.model.groups
        return [self._of_group(group) for group in groups if group not in (PNP, STOKES)]

    @cached_property
    def stokes(self) -> LinearSystem:
        options = presets.STOKES | presets.under("fieldsplit_velocity_", self._one_cycle(VELOCITY))
        options |= {
            "fieldsplit_pressure_ksp_type": "preonly",
            "fieldsplit_pressure_pc_type": "python",
        }

        def finish(pc: PETSc.PC) -> None:
            if splits := self._split(pc, system):
                self._cycle(VELOCITY).attach(splits[0].getPC(), system.blocks[VELOCITY, VELOCITY])
                if splits[1].getPC().getType() == "python":
                    splits[1].getPC().setPythonContext(self.schur)

        system = self._system("stokes_", FLOW, options, finish)
        return system

    def stokes_within(self, change: float) -> LinearSystem:
        """Return the Stokes system, renewed if the viscosity has moved by more than this share."""
        equations = self.equations
        if not equations.is_constant(VELOCITY, VELOCITY):
            now = equations.relative_viscosity()
            if largest(equations.comm, now / self._viscosity - 1) > change:
                self._viscosity = now
                self.stokes.linearise()
        return self.stokes

    @cached_property
    def coupled(self) -> BlockSystem:
        """The groups PNP and Stokes as one system."""

        def finish(pc: PETSc.PC) -> None:
            if pc.getType() == "python":
                pc.setPythonContext(_BlockGaussSeidel(system, self.pnp, self.stokes))

        options = presets.NEWTON | {"pc_type": "python"}
        system = self._system("newton_", self.equations.pnp + FLOW, options, finish)
        return system

    @cached_property
    def schur(self) -> SchurInverse:
        return SchurInverse(self.workspace, self.equations, self._permeability())

    @cached_property
    def peclet_number(self) -> float:
        """The Péclet number of the flow through the pore, if all its ions had one sign."""
        equations, k = self.equations, self._permeability()
        low, high = equations.domain.layout.membrane_z_nm
        z = equations.meshes.node_positions(k.function_space)[:, 2]
        widest = largest(equations.comm, k.x.array[(low <= z) & (z <= high)])
        c_over_diffusivity = sum(
            max(ion.top_mM, ion.bottom_mM) * PER_NM3_PER_MM / ion.diffusivity_nm2_per_ns
            for ion in equations.electrolyte.ions
        )
        least_drop = 1.0 if equations.conditions.pressure_kPa else 0.0
        drop = max(*abs(equations.chemical_drops), least_drop)
        return widest * c_over_diffusivity * drop / scales.viscosity(equations.electrolyte)

    def _permeability(self) -> fem.Function:
        if self.permeability is None:
            self.permeability = auxiliary.permeability(self.workspace, self.equations)
        return self.permeability

    def most_iterations(self, system: str) -> int:
        """Return the most Krylov iterations that any one solve of `pnp` or `stokes` has taken."""
        return int(vars(self)[system].solver.most_iterations) if system in vars(self) else 0

    def _system(
        self,
        prefix: str,
        names: Sequence[str],
        options: presets.Options,
        finish: Callable[[PETSc.PC], None],
        boltzmann: bool = False,
    ) -> BlockSystem:
        if self.workspace.direct:
            flat = self.equations.domain.dimension == 2
            options = presets.DIRECT | (presets.LEAST_FILL if flat else {})
        solver = LinearSolver(self.workspace, prefix, options, finish)
        return BlockSystem(self.workspace, self.equations, self._jacobian, names, solver, boltzmann)

    def _of_group(self, group: str) -> LinearSystem:
        """Return a group's system, preconditioned by a block Gauss-Seidel sweep over its fields."""
        names, options = self.equations.model.groups[group], dict(presets.BLOCK_GAUSS_SEIDEL)
        if len(names) == 1:
            return self._single(f"{group}_", names[0])
        for name in names:
            options |= presets.under(f"fieldsplit_{name}_", self._one_cycle(name))

        def finish(pc: PETSc.PC) -> None:
            for name, ksp in zip(names, self._split(pc, system), strict=False):
                self._cycle(name).attach(ksp.getPC(), system.blocks[name, name])
            if ohmic and pc.getType() == "fieldsplit":
                outer = self.workspace.own(PETSc.PC().createPython(comm=pc.comm))
                outer.setPythonContext(_AfterOhmicCorrection(self.workspace, system, ohmic, pc))
                outer.setOperators(system.matrix)
                system.solver.ksp.setPC(outer)

        ohmic = self._ohmic(group)
        system = self._system(f"{group}_", names, options, finish)
        return system

    def _ohmic(self, group: str) -> OhmicCorrection | None:
        is_needed = group == PNP and self.equations.conditions.is_dynamic
        if is_needed and not self.workspace.direct:
            return OhmicCorrection(self.workspace, self.equations)
        return None

    def _single(self, prefix: str, name: str, boltzmann: bool = False) -> BlockSystem:
        cycle = self._cycle(name)

        def finish(pc: PETSc.PC) -> None:
            cycle.attach(pc, system.matrix)

        system = self._system(prefix, [name], presets.KRYLOV | cycle.options, finish, boltzmann)
        return system

    def _cycle(self, name: str) -> Multigrid:
        space, equations = self.equations.fields[name].function_space, self.equations
        kind = equations.model.fields[name].kind
        if kind not in self._cycles:
            fixed = equations.fixed[name]
            coarse = equations.jacobian(name, name) if name == VELOCITY else ()
            self._cycles[kind] = Multigrid(self.workspace, equations.meshes, space, fixed, coarse)
            self._jacobian.on_renewal[name] = self._cycles[kind].renew
        return self._cycles[kind]

    def _one_cycle(self, name: str) -> presets.Options:
        return presets.ONE_CYCLE | self._cycle(name).options

    @staticmethod
    def _split(pc: PETSc.PC, system: BlockSystem) -> list[PETSc.KSP]:
        """Name the fields of a fieldsplit and return their solvers; none for another type."""
        if pc.getType() != "fieldsplit":
            return []
        assert system.matrix is not None
        pc.setFieldSplitIS(*zip(system.names, system.matrix.getNestISs()[0], strict=True))
        pc.setUp()
        return list(pc.getFieldSplitSubKSP())


class SchurInverse:
    """An approximate inverse of the Schur complement of Stokes' equations.

    It is S⁻¹ ≈ -(M⁻¹ + L⁻¹), with a mass matrix M for open water and a Laplacian L for a long pore.
    """

    def __init__(self, workspace: Workspace, equations: Equations, permeability: fem.Function):
        space, meshes = equations.space("pressure"), equations.meshes
        outlets = meshes.nodes_on(space, *OPEN)
        cycle = Multigrid(workspace, meshes, space, outlets)

        def inverse(
            prefix: str, form: Integral, fixed: np.ndarray, options: presets.Options
        ) -> PETSc.KSP:
            matrix = operator_of(workspace, meshes, [form], fixed)
            solver = LinearSolver(workspace, prefix, options, lambda pc: cycle.attach(pc, matrix))
            solver.prepare(matrix)
            return solver.ksp

        mass = equations.bind(integrals.pressure_mass)
        darcy = equations.bind(integrals.pressure_darcy, permeability=permeability)
        self.mass = inverse("stokes_mass_", mass, equations.fixed[PRESSURE], presets.MASS)
        self.darcy = inverse("stokes_darcy_", darcy, outlets, presets.ONE_CYCLE | cycle.options)
        self._scratch = workspace.own(self.mass.getOperators()[0].createVecRight())
        self._outlets = outlets[outlets < self._scratch.getLocalSize()]

    def apply(self, _pc: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.mass.solve(x, y)
        self.darcy.solve(x, self._scratch)
        self._scratch.array[self._outlets] = 0.0
        y.axpby(-1.0, -1.0, self._scratch)


class _AfterOhmicCorrection:
    """A preconditioner that applies the `OhmicCorrection`, and then `sweep` to what is left."""

    def __init__(
        self, workspace: Workspace, system: BlockSystem, ohmic: OhmicCorrection, sweep: PETSc.PC
    ) -> None:
        self._system, self._ohmic, self._sweep = system, ohmic, workspace.own(sweep)
        self._first, self._left = (workspace.own(system.b.duplicate()) for _ in range(2))

    def setUp(self, pc: PETSc.PC) -> None:
        self._ohmic.set_up()
        self._sweep.setOperators(*pc.getOperators())
        self._sweep.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not self._ohmic.rate_per_ns:
            return self._sweep.apply(x, y)
        first = self._ohmic.apply({n: x.array_r[part] for n, part in self._system.parts.items()})
        self._first.setArray(np.concatenate([first[name] for name in self._system.names]))
        pc.getOperators()[0].mult(self._first, self._left)
        self._left.aypx(-1.0, x)
        self._sweep.apply(self._left, y)
        return y.axpy(1.0, self._first)


class _BlockGaussSeidel:
    """One linearised hybrid iteration, as a preconditioner for Newton's method."""

    def __init__(self, coupled: BlockSystem, pnp: LinearSystem, stokes: LinearSystem) -> None:
        self._coupled, self._pnp, self._stokes = coupled, pnp, stokes

    def setUp(self, _pc: PETSc.PC) -> None:
        for system in (self._pnp, self._stokes):
            system.linearise(assemble=False)

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        pnp, stokes, cut = self._pnp, self._stokes, self._pnp.b.getLocalSize()
        assert self._coupled.matrix is not None
        pnp.b.array[:] = x.array_r[:cut]
        pnp.solver.solve(pnp.b, pnp.x, 1e-3, roughly=True)
        y.array[:] = np.concatenate([pnp.x.array_r, np.zeros(stokes.b.getLocalSize())])
        product = y.duplicate()
        self._coupled.matrix.mult(y, product)
        stokes.b.array[:] = x.array_r[cut:] - product.array_r[cut:]
        product.destroy()
        stokes.solver.solve(stokes.b, stokes.x, 1e-3, roughly=True)
        y.array[cut:] = stokes.x.array_r
