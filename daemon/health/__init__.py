"""Watching the loop and the channels, and saying when something is wrong."""
