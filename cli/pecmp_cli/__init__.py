"""The pecmp command: arguments and rendering.

Start at `main.py`, whose table names every command; the commands themselves are in `commands/`.
"""
