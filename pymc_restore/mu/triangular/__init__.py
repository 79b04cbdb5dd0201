"""Components that are triangular maps of a radial law, and their fits."""
