"""Numerical experiments on the solver itself. Private: see docs/python.md."""
