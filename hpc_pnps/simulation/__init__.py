"""One task on one communicator. Private: see docs/python.md."""
