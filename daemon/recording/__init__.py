"""Writing the loop's work to a session, and playing it back through the loop."""
