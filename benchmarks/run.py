"""Run the benchmarks, or those named: python benchmarks/run.py [NAME...]

Prints the tables behind docs/performance.md, and exits with 1 if a target is missed.
"""

import importlib
import sys

from harness import machine

NAMES = [
    "ratios",
    "starting",
    "recovering",
    "scaling",
    "firmware_cost",
    "footprint",
    "limits",
    "watching",
    "protecting",
]

if __name__ == "__main__":
    print(machine(), end="\n\n")
    names = sys.argv[1:] or NAMES
    missed = [name for name in names if not importlib.import_module(name).main()]
    sys.exit(f"Missed a target in: {', '.join(missed)}" if missed else 0)
