"""Run the named benchmarks, or the usual ones, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

USUAL = ("steps", "em", "replay", "nev", "simulate", "latency")

if __name__ == "__main__":
    for name in sys.argv[1:] or USUAL:
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
