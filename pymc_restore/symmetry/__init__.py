"""Groups that map modes onto each other, carried in the state of the process."""
