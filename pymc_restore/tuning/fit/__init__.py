"""Fit mu to the regions that were discovered."""
