"""Everything that pretends: cortex, subjects, tasks and devices."""
