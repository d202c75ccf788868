"""`pecmp te`. `command.py` has the arguments; `view.py` loads NumPy, so it is imported late."""
