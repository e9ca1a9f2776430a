"""The loop, and what it reads and writes: the only code with a deadline."""
