"""Results and checkpoints in HDF5. Private: see docs/python.md."""
