"""Local kernels, which leave the target invariant."""
