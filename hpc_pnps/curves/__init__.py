"""A sweep as curves, and the figures that are read off them. Private: see docs/python.md."""
