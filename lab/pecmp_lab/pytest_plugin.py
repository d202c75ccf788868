"""Fixtures for running tests on a lab."""
