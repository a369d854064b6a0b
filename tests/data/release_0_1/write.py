"""Record what release 0.1.0 does, with that release installed: ``python write.py``.

Run it once with each ArviZ. The files are shared out between the two, and each must open all.
"""

import json
import sys
from pathlib import Path

import arviz as az

import arviz_mcis as mcis
from arviz_mcis import errors

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1]))
import released_program as program  # noqa: E402

WRITES = {"arviz_0": program.STORED[::2], "arviz_1": program.STORED[1::2]}


def released_names():
    """Return each released object by its dotted name."""
    found = {name: getattr(mcis, name) for name in mcis.__all__}
    for adapter in ("emcee", "blackjax"):
        module = getattr(mcis.adapters, adapter)
        found |= {f"adapters.{adapter}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in vars(errors).items():
        if getattr(value, "__module__", None) == errors.__name__:
            found[f"errors.{name}"] = value
    return found


def dump(name, content):
    """Write JSON with one line for each entry."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    (HERE / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    assert mcis.__version__ == "0.1.0"
    dump("names", {name: program.interface(it) for name, it in released_names().items()})
    traces = {route.__name__: route() for route in program.ROUTES}
    assert traces["curved_fit"]["proposal_stats"]["opaque"].all()
    results = program.statistics(traces["random_walk"]) | program.plots(traces["random_walk"])
    dump(f"results_{program.STACK}", {name: program.layout(it) for name, it in results.items()})
    routes = {
        name: {**program.contents(idata), "reliable": program.numbers(idata)["reliable"]}
        for name, idata in traces.items()
    }
    dump(f"routes_{program.STACK}", routes)
    for route in WRITES[program.STACK]:
        path = HERE / f"{route.__name__}.nc"
        traces[route.__name__].to_netcdf(str(path))
        stored = az.from_netcdf(path)
        dump(route.__name__, {"numbers": program.numbers(stored), **program.contents(stored)})
