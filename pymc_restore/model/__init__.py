"""A PyMC model as a density over a vector, and the checks of that model."""
