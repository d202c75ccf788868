"""Uniform-cost multi-path routing for rotor networks, whose links change every time slice.

This package imports nothing, since daemons load `model` and must not load NumPy with it.
"""
