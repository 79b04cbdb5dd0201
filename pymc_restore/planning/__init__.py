"""The one path from arguments to a plan: learned, reused or resumed."""
