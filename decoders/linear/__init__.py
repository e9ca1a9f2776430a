"""The linear decoders, and the filters and readouts that they are made of."""
