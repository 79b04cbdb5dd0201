"""Find the modes, fit mu and choose the rates: one frozen plan."""
