"""From a density to a process: one loop of rounds."""
