"""A normal for the latents, whose precision and mean follow the other unknowns."""
