"""Our own driver: blocks of tours on any workers, stopping rules and checkpoints."""
