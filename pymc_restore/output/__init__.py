"""Paths and draws as ArviZ output."""
