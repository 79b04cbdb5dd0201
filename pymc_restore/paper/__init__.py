"""The paper's further samplers, with their own tuning and loops."""
