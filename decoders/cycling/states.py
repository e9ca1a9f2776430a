"""The values of a command's `state` under the cycling decoders."""

STOP, INIT, EARLY, STEADY, EXIT = range(5)
NAMES = ("STOP", "INIT", "EARLY", "STEADY", "EXIT")
