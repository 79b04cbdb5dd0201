"""Reads which unknowns are normal given the others, and how they enter the likelihood."""
