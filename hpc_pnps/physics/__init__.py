"""Weak forms, forces and currents. Private: see docs/python.md."""
