"""What evaluates a density: PyMC's graphs, functions in Python, and numba."""
