"""The plots that ArviZ 1.x has too, drawn by arviz-plots with bokeh or plotly.

Each function takes the arguments that the user gave to the plot of that name, passes on those that
it does not name, and returns a ``PlotCollection``.
"""

import importlib
from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from arviz_mcis.aliases import IData
from arviz_mcis.data.container import from_groups, to_groups
from arviz_mcis.data.defaults import resolve_interval
from arviz_mcis.data.names import tree_name, with_tree_names
from arviz_mcis.data.pointwise import beside
from arviz_mcis.data.weights import WeightedSample
from arviz_mcis.errors import InputError
from arviz_mcis.plots.elements import Choice, doubt_note, named_traces, read_result
from arviz_mcis.plots.marginal import ess_profile, weighted_marginal
from arviz_mcis.plots.options import MOST_MARKS
from arviz_mcis.plots.stand_ins import joint_stand_in, marginal_stand_in, stand_in_size
from arviz_mcis.stats.reading import labelled, reduce_draws
from arviz_mcis.validation import as_count, check_choice


def draw_dist(idata: Any, **options: Any) -> Any:
    """Draw `plot_posterior`."""
    ref_val = options.pop("ref_val", None)
    _spell_interval(options)
    data, samples = _marginals(idata, options, combined=True)
    return _finished(az.plot_dist(data, **options), samples, ref_val)


def draw_forest(idata: Any, kind: str = "forestplot", **options: Any) -> Any:
    """Draw `plot_forest`."""
    check_choice("kind", kind, ("forestplot", "ridgeplot"))
    _spell_interval(options)
    if (prob := options.pop("ci_prob", None)) is not None:
        options["ci_probs"] = (0.5 if prob > 0.5 else prob / 2, prob)
    data, samples = _marginals(idata, options, options.setdefault("combined", False))
    plot = az.plot_forest if kind == "forestplot" else az.plot_ridge
    return _finished(plot(data, **options), samples)


def draw_pair(idata: IData, kind: str = "scatter", **options: Any) -> Any:
    """Draw `plot_pair`."""
    check_choice("kind", kind, ("scatter", "kde"))
    if "marginals" in options:
        options["marginal"] = options.pop("marginals")
    visuals = {"contourf": True, "scatter": False} if kind == "kde" else {}
    if options.pop("divergences", False):
        visuals["divergence"] = True
    visuals = options["visuals"] = {**visuals, **(options.get("visuals") or {})}
    sample, choice = _read(idata, options)
    if visuals.get("divergence", False) is not False and np.ptp(sample.weight):
        raise InputError(
            "Divergences belong to the chain, and only matplotlib draws them over weighted points. "
            "Leave `backend` out, or use `az.plot_pair` for the chain."
        )
    data = _with_statistics(joint_stand_in(sample, choice), idata)
    return _finished(az.plot_pair(data, **options), [sample])


def draw_trace(idata: IData, kind: str = "trace", **options: Any) -> Any:
    """Draw `plot_trace`: ArviZ's plot of the chain, with the weighted densities in place of its."""
    combined = options.setdefault("combined", False)
    sample, choice = _read(idata, options)
    densities = marginal_stand_in(sample, choice, combined or sample.chain is None)
    if sample.chain is None:
        run = joint_stand_in(sample, choice)
    else:
        run = choice.part(sample.chain, list(densities))
        if not combined and not np.array_equal(run["chain"], densities["chain"]):
            options["combined"] = True
            densities = marginal_stand_in(sample, choice)
    visuals = dict(options.pop("visuals", None) or {})
    look = visuals.pop("dist", True)
    collection = az.plot_trace_dist(
        _with_statistics(run, idata), visuals={**visuals, "dist": False}, **options
    )
    hidden = ("credible_interval", "point_estimate", "point_estimate_text", "title")
    aesthetics = {
        name
        for name in collection.aes_set
        if not options["combined"] or "chain" not in collection.get_aes_as_dataset(name).dims
    }
    collection.coords = {"column": "dist"}
    az.plot_dist(
        from_groups({"posterior": densities}),
        plot_collection=collection,
        kind=None if kind == "trace" else kind,
        visuals={**dict.fromkeys(hidden, False), "dist": look},
        aes_by_visuals={"dist": aesthetics},
        stats=options.get("stats"),
    )
    collection.coords = None
    return _finished(collection, [sample])


def draw_ess(idata: IData, kind: str = "local", n_points: int = 20, **options: Any) -> Any:
    """Draw `plot_ess`: ArviZ's frame, with the weighted ESS in place of its own."""
    if kind == "evolution":
        raise InputError('Only matplotlib draws `kind="evolution"`. Leave `backend` out.')
    extra_methods = options.pop("extra_methods", False)
    check_choice("kind", kind, ("local", "quantile"))
    count = as_count("n_points", n_points, maximum=MOST_MARKS)
    sample, choice = _read(idata, options)
    draws = choice.draws(sample)
    unit = sample.weight.size if options.get("relative") else 1
    profiles: dict[str, list[Any]] = {str(name): [] for name in draws}
    for element in choice.elements(sample):
        marginal = weighted_marginal(element, sample)
        x, ess = ess_profile(marginal, kind, count) if marginal else np.full((2, count), np.nan)
        profiles[element.scalar.name].append((x, ess / unit))
    axes = {"plot_axis": np.array(["x", "y"]), "ess_dim": np.arange(count)}
    points = xr.Dataset({k: labelled(draws[k], rows, **axes) for k, rows in profiles.items()})
    points = with_tree_names(points)
    visuals = dict(options.pop("visuals", None) or {})
    look = visuals.pop("ess", {})
    # Only the rug of divergences is drawn from these draws.
    run = choice.part(sample.chain, list(draws)) if sample.chain and options.get("rug") else draws
    collection = az.plot_ess(
        _with_statistics(run, idata),
        kind=kind,
        n_points=count,
        visuals={**visuals, "ess": False},
        **options,
    )
    if look is not False:
        style = {} if "color" in collection.aes_set else {"color": "C0"}
        style |= look if isinstance(look, dict) else {}
        collection.map(az.visuals.scatter_xy, "ess", data=points, ignore_aes={"overlay"}, **style)
    levels = [("mean", "C1", 0, "left"), ("sd", "C2", 1, "right")] if extra_methods else []
    for name, dashes, end, side in levels:
        place = {"x": end, "horizontal_align": side, "vertical_align": "bottom"}
        level = reduce_draws(replace(sample, draws=draws), attrgetter(f"ess_{name}")) / unit
        level = with_tree_names(level)
        shared = {"data": level, "ignore_aes": collection.aes_set, "color": "B1"}
        collection.map(az.visuals.line_xy, name, x=np.array([0, 1]), linestyle=dashes, **shared)
        collection.map(az.visuals.annotate_xy, f"{name}_text", text=name, **place, **shared)
    return _finished(collection, [sample])


def draw_compare(table: pd.DataFrame, relative_scale: bool = True, **options: Any) -> Any:
    """Draw `plot_compare`: ArviZ's plot, with evidences in place of predictive densities."""
    values = table["log_evidence"] - (table["log_evidence"].max() if relative_scale else 0.0)
    names = [
        str(name) + ("" if ok else " (NOT reliable)") for name, ok in table["reliable"].items()
    ]
    shown = pd.DataFrame({"elpd": values, "se": 2 * table["mcse"]}).set_axis(names)
    visuals = {**(options.pop("visuals", None) or {}), "labels": False}
    collection = az.plot_compare(shown, relative_scale=False, visuals=visuals, **options)
    backend = importlib.import_module(f"arviz_plots.backend.{collection.backend}")
    label = backend.ylabel if options.get("rotated") else backend.xlabel
    quantity = "log evidence relative to the best" if relative_scale else "log evidence"
    label(f"{quantity}, ± 2 MCSE", collection.viz["plot"].item())
    return collection


def _read(idata: IData, options: dict[str, Any]) -> tuple[WeightedSample, Choice]:
    """Take the arguments that choose the draws out of `options`, and return what they choose."""
    sample = read_result(idata, False, options.pop("group", "posterior"))
    return sample, _choice(options)


def _choice(options: dict[str, Any]) -> Choice:
    names, filter_vars, coords, transform = (
        options.pop(name, None) for name in ("var_names", "filter_vars", "coords", "transform")
    )
    return Choice(names, filter_vars, coords, transform=transform)


def _marginals(
    idata: Any, options: dict[str, Any], combined: bool
) -> tuple[Any, list[WeightedSample]]:
    """Return stand-ins for one trace, or for each of several models, and their samples."""
    traces = dict(named_traces(idata, options.pop("model_names", None)))
    if len(traces) == 1:
        sample, choice = _read(next(iter(traces.values())), options)
        return from_groups({"posterior": marginal_stand_in(sample, choice, combined)}), [sample]
    group = options.pop("group", "posterior")
    samples = [read_result(trace, False, group, name) for name, trace in traces.items()]
    choices = _choice(options).of_models(samples)
    # ArviZ would pad the shorter ones with NaN, and then draw no interval for them.
    count = min(stand_in_size(sample, combined) for sample in samples)
    stand_ins = {
        name: marginal_stand_in(sample, choice, combined, count)
        for name, sample, choice in zip(traces, samples, choices, strict=True)
        if choice is not None
    }
    return {name: from_groups({"posterior": each}) for name, each in stand_ins.items()}, samples


def _spell_interval(options: dict[str, Any]) -> None:
    """Replace `hdi_prob` by the arguments of ArviZ 1.x."""
    if (prob := options.pop("hdi_prob", None)) == "hide":
        options["visuals"] = {**(options.get("visuals") or {}), "credible_interval": False}
    elif prob is not None:
        interval = resolve_interval(options.get("ci_prob"), options.get("ci_kind"), prob)
        options.update(ci_prob=interval.prob, ci_kind=interval.kind)


def _with_statistics(draws: xr.Dataset, idata: IData) -> IData:
    """Return a trace of `draws`, with the sampler's statistics if they are of the same draws."""
    statistics = beside(to_groups(idata), "sample_stats", draws)
    return from_groups({"posterior": draws} | ({"sample_stats": statistics} if statistics else {}))


def _finished(collection: Any, samples: list[WeightedSample], ref_val: Any = None) -> Any:
    if isinstance(ref_val, Mapping):
        ref_val = {tree_name(str(name)): value for name, value in ref_val.items()}
    if ref_val is not None:
        az.add_lines(collection, ref_val)
    if note := max(map(doubt_note, samples)):
        collection.add_title(note)
    return collection
