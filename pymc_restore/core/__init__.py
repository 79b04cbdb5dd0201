"""What every part shares: the layout of a state, the target's protocol, and workers."""
