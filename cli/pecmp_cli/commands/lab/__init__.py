"""`pecmp lab`: starting and entering a lab, breaking it, and watching it."""
