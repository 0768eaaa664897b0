"""Exact solutions, and the solver held against them. Private: see docs/python.md."""
