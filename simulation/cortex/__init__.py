"""Simulated motor cortex under a Utah array, and what goes wrong with it."""
