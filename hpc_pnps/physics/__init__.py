"""Weak forms, and the forces and currents that follow from the fields. Private: see docs/python.md."""
