"""The front end: crossings and spike-band power from raw voltage."""
