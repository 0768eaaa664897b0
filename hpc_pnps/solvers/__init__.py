"""The nonlinear schemes and their PETSc preconditioners. Private: see docs/python.md."""
