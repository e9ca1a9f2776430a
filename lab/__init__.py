"""Work away from the loop."""
