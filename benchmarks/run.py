"""Run the named benchmarks, or the usual ones, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

USUAL = (
    *("latency", "latency --bin-ms 15", "load", "console_latency", "console_startup"),
    *("steps", "rnn_step", "cycling", "em", "nev", "replay", "simulate"),
)

if __name__ == "__main__":
    for benchmark in sys.argv[1:] or USUAL:
        name, *arguments = benchmark.split()
        script = Path(__file__).with_name(f"{name}.py")
        subprocess.run([sys.executable, script, *arguments], check=True)
