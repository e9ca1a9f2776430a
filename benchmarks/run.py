"""Run all the benchmarks, or the named ones, each in a process of its own.

    python benchmarks/run.py [GROUP | "NAME ARGUMENTS"]...

The scores need stevenson2011.mat, in ../shared/data or under SPIKELOOP_SHARED.
"""

import shlex
import subprocess
import sys
from pathlib import Path

from launch import SHARED

REAL = shlex.quote(str(SHARED / "data" / "stevenson2011.mat"))
GROUPS = {
    "speed": (
        *("delay", "latency", "latency --bin-ms 15", "load", "console_latency", "console_startup"),
        *(
            "steps",
            "rnn_step",
            "network_step",
            "cycling",
            "em",
            "nev",
            "replay",
            "simulate",
            "adapt_latency",
        ),
        *("front_end", "raw_live", "display_delay"),
    ),
    "size": ("scale", "scale_live", "fit_scale", "memory", "session_index", "rnn_memory"),
    "endurance": ("soak", "faults"),
    "scores": (
        *(f"{name} {REAL}" for name in ("decoders_table", "trial_cut", "bad_channels", "guard")),
        *(f"rnn_optimizers {REAL}", "cortex", "cursor", "papers", "cycling_table"),
        *("gru_accuracy", "adaptation", "fading", "clicks", "steering", "learning"),
    ),
}


def succeeds(benchmark: str) -> bool:
    name, *arguments = shlex.split(benchmark)
    print(f"## {name}\n", flush=True)
    script = Path(__file__).with_name(f"{name}.py")
    return not subprocess.run([sys.executable, script, *arguments], check=False).returncode


if __name__ == "__main__":
    chosen = [each for word in sys.argv[1:] or GROUPS for each in GROUPS.get(word, [word])]
    if failed := [benchmark for benchmark in chosen if not succeeds(benchmark)]:
        sys.exit(f"these did not finish: {', '.join(failed)}")
