"""Compiling, and the density as compiled code sees it."""
