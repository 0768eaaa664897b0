"""Estimate the error, mark cells, refine. Private: see docs/python.md."""
