"""What every part needs and none owns: errors, limits, files, plugins and compiled code."""
