"""The cycling tasks in closed loop, and the scores of a decoder of pedalling."""
