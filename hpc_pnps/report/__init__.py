"""Tables and plots. Private: see docs/python.md."""
