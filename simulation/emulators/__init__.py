"""Serving a recording as an acquisition device, on loopback."""
