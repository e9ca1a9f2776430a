"""Words of the status and of the task's events, which the daemon and its clients both go by."""

AILMENTS = ("dead", "noisy", "bursting")  # of a channel
LOST_FATES = ("expired", "wild", "invalid", "overflow")  # of an event that was never decoded

TASK_EVENT = "task "  # and then its name, at the start of each run
ENTER, SUCCESS, WRONG, TIMEOUT = "enter", "success", "wrong", "timeout"
OUTCOMES = (SUCCESS, WRONG, TIMEOUT)
GRID_SIDE = 6  # keys in a row of the task named "grid"
