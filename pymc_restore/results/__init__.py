"""Error bars, evidence, problems and plots, read from ArviZ output alone."""
