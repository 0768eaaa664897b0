"""The command line, one file a command. Private: see docs/python.md."""
