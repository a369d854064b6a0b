"""Look for wrong numbers in generated models. Run it in a checkout: the generator is in tests/.

python examples/benchmarks/generated_models.py cases 0 1000 [--save FILE] [--library pymc]
python examples/benchmarks/generated_models.py relations 0 100 [--route thinned]
python examples/benchmarks/generated_models.py cases 17 18 --show
python examples/benchmarks/generated_models.py table FILE ...

The numbers are the first seed and the one past the last. A case that is wrong or crashes is printed
as a script, and makes the exit status 1. `table` pools saved runs, as from both stacks.
"""

import argparse
import json
import logging
import multiprocessing
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from generated.cases import Case
from generated.outcomes import OUTCOMES, as_script, judge
from generated.relations import Relation

KINDS = {"cases": Case, "relations": Relation}
FAILURES = ("wrong", "crashed")
#: Compiled models stay in memory, so a process gives way to a new one after this many.
CASES_IN_A_PROCESS = 40


def run(arguments, seed):
    """Judge one case, print what is not right, and return a row of plain values."""
    logging.disable(logging.ERROR)
    start = time.process_time()
    case = KINDS[arguments.kind](seed, arguments.library, arguments.route)
    result = judge(case)
    if result.outcome in FAILURES or (arguments.show and result.outcome != "unsolved"):
        print(as_script(case, result), end="\n\n", flush=True)
    elif result.outcome != "right":
        print(f"# {case}: {result.outcome}. {result.reason}", flush=True)
    scores = {"log Z": [], "log BF": [], "means": [], "quantiles": []}
    for each in result.comparisons:
        kind = each.key if each.key in scores else "means" if "mean" in each.key else "quantiles"
        scores[kind] += [float(each.z)] * bool(each.vouched)
    row = {"seed": seed, "library": case.library, "route": case.route, "outcome": result.outcome}
    return row | {"seconds": time.process_time() - start, "z": scores}


def tally(rows):
    """Count the outcomes, and how often the 95% intervals that were vouched for cover."""
    counts = {outcome: int((rows["outcome"] == outcome).sum()) for outcome in OUTCOMES}
    coverage = {}
    for kind in rows["z"].iloc[0]:
        z = np.concatenate([scores[kind] for scores in rows["z"]])
        coverage[kind] = f"{np.mean(np.abs(z) < 1.96):.1%}" if z.size else ""
    return {"cases": len(rows)} | counts | coverage


def print_table(rows):
    rows = pd.DataFrame(rows)
    solved = rows[rows["outcome"] != "unsolved"]
    parts = [("all", solved), *solved.groupby("library"), *solved.groupby("route")]
    table = pd.DataFrame({name: tally(part) for name, part in parts if len(part)}).T
    print(table.to_string())
    print(f"Quadrature did not converge on {len(rows) - len(solved)} more, which were not run.")


def run_all(arguments):
    context = multiprocessing.get_context("spawn")
    with context.Pool(arguments.processes, maxtasksperchild=CASES_IN_A_PROCESS) as pool:
        for row in pool.imap_unordered(
            partial(run, arguments), range(arguments.first, arguments.stop)
        ):
            if arguments.save:
                with arguments.save.open("a") as file:
                    print(json.dumps(row), file=file)
            yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(dest="kind", required=True)
    commands.add_parser("table").add_argument("files", nargs="+", type=Path)
    for kind in KINDS:
        command = commands.add_parser(kind)
        command.add_argument("first", type=int)
        command.add_argument("stop", type=int)
        command.add_argument("--library", help="by default each case draws one")
        command.add_argument("--route", help="or the relation; by default each case draws one")
        command.add_argument("--show", action="store_true", help="print every script")
        command.add_argument("--save", type=Path, help="append a line for each case")
        command.add_argument("--processes", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.kind == "table":
        rows = [
            json.loads(line) for file in arguments.files for line in file.read_text().splitlines()
        ]
    else:
        rows = list(run_all(arguments))
    print_table(rows)
    return int(any(row["outcome"] in FAILURES for row in rows))


if __name__ == "__main__":
    sys.exit(main())
