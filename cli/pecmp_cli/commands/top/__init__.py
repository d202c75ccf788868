"""`pecmp top`: `live.py` takes readings, `overview.py` makes sense of two, `view.py` draws it."""
