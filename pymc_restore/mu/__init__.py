"""Regeneration distributions."""
