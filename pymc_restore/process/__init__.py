"""The Restore processes: jump, diffusion, exact and finite-state."""
