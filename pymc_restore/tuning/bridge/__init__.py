"""Choose how to regenerate, directly or through a tempered bridge, and at what pace."""
