"""What is computed from recordings: fits, scores, replays and descriptions."""
