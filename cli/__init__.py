"""The commands, a module for each family. Heavy imports stay in functions, so help is quick."""
