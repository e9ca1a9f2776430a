"""This process's threads, including those that C libraries start."""

from pathlib import Path


def thread_ids() -> set[int]:
    return {int(task.name) for task in Path("/proc/self/task").iterdir()}
