"""Measure this package and its peers side by side. Run it on an idle machine.

    python examples/benchmarks/speed.py [--part kernel scaling ...] [--radiata radiata_pine.csv]

It needs the `benchmarks` extra.
"""

import argparse
import importlib
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

PARTS = {
    "kernel": "speed_kernel",
    "kernel_cpu": "speed_kernel",
    "reweight": "speed_kernel",
    "scaling": "speed_scaling",
    "groups": "speed_scaling",
    "samplers": "speed_samplers",
    "overhead": "speed_runtime",
    "startup": "speed_runtime",
    "cluster": "speed_runtime",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, nargs="+", default=list(PARTS))
    parser.add_argument("--radiata", help="CSV file with columns y, x and z")
    parser.add_argument("--repeats", type=int, default=20, help="runs behind each real error")
    parser.add_argument("--models", nargs="+", help="for `samplers`: only these")
    arguments = parser.parse_args()
    for name in arguments.part:
        print(f"\n## {name}", flush=True)
        getattr(importlib.import_module(PARTS[name]), name)(arguments)
