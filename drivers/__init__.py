"""Real sources of threshold crossings, and the ring they fill."""
