"""An example of a package that adds a decoder and a driver to spikeloop."""
