"""The pecmp command: arguments and rendering."""
