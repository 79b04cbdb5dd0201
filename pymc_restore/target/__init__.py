"""A model as a density over a flat vector."""
