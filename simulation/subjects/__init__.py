"""Simulated subjects, who do a task by sight."""
