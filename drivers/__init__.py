"""Sources of threshold crossings, and the ring they fill."""
