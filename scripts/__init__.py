"""What the Makefile runs. Those that run before `.venv` exists use the standard library alone."""
