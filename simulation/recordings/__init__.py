"""Subjects who move unprompted, as recordings that are made as they are read."""
