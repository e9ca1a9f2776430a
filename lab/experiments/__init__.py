"""A task, a subject and a decoder in one loop: faster than real time, or through the daemon."""
