"""Graphs to functions that compiled code can call."""
