"""Run one benchmark, a group of them or all, each in a process of its own.

    python -m benchmarks.run [GROUP | NAME [ARGUMENTS]]

A group is a folder here, and a section of docs/results.md. `harness/` holds what they share. The
real scores need stevenson2011.mat, in ../shared/data or under SPIKELOOP_SHARED.
"""

import subprocess
import sys
from pathlib import Path

from benchmarks.harness.launch import SHARED

STEVENSON = str(SHARED / "data" / "stevenson2011.mat")
GROUPS = {
    "latency": "delay own_share raw_live load console_latency adapt_latency display_delay "
    "gateway_delay",
    "endurance": "faults soak",
    "speed": "steps rnn_step network_step scale scale_live front_end cycling_step em nev replay "
    "simulate console_startup",
    "size": "fit_scale memory session_index study rnn_memory",
    "accuracy": "decoders_table gru_accuracy rnn_optimizers trial_cut guard bad_channels fading",
    "closed_loop": "cursor papers clicks learning",
    "adaptation": "adaptation",
    "cycling": "cycling_table steering",
    "simulator": "cortex",
}
GROUP_OF = {name: group for group, names in GROUPS.items() for name in names.split()}
# The arguments of each run, where none are given.
RUNS = {name: [[], ["--bin-ms", "15"]] for name in ("own_share", "gateway_delay")} | {
    name: [[STEVENSON]]
    for name in ("decoders_table", "rnn_optimizers", "trial_cut", "guard", "bad_channels")
}


def succeeds(name: str, arguments: list[str]) -> bool:
    print(f"## {name}\n", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{GROUP_OF[name]}.{name}", *arguments]
    return not subprocess.run(command, cwd=Path(__file__).parents[1], check=False).returncode


def main(chosen: str | None = None, *arguments: str) -> None:
    if chosen not in (None, *GROUPS, *GROUP_OF):
        sys.exit(f"there is no benchmark {chosen!r}; choose from {', '.join(GROUPS | GROUP_OF)}")
    failed = []
    for name, group in GROUP_OF.items():
        if chosen in (None, group, name):
            runs = [list(arguments)] if arguments else RUNS.get(name, [[]])
            failed += [name for each in runs if not succeeds(name, each)]
    if failed:
        sys.exit(f"these did not finish: {', '.join(failed)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
