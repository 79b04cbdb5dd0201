"""Densities that run in Python, whose calls are gathered, cached and counted."""
