"""Show that a model and a trace belong together. Every entry point that takes both starts here."""

from collections.abc import Collection
from typing import Any

from arviz_mcis.data.container import Groups
from arviz_mcis.errors import InputError, warn
from arviz_mcis.targets.mismatch import check_data
from arviz_mcis.targets.resolve import as_density, find_model, is_pymc_model


def match(groups: Groups, model: Any, *, held_out: bool = False) -> Any:
    """Raise unless the trace is of `model`, and return the model to go on with."""
    model = find_model(model)
    if is_pymc_model(model):
        from arviz_mcis.targets.pymc.labels import model_labels

        labels = model_labels(model)
    else:
        labels = getattr(as_density(model), "labels", None)
    try:
        if labels is not None:
            check_data(groups, labels)
    except InputError as error:
        if not held_out:
            raise
        warn(f"This is the log likelihood of other data, and not one for `loo`. {error}")
    return model


def match_parameters(groups: Groups, model: Any, drawn: Collection[str] = ()) -> None:
    """Raise unless the trace holds the parameters of `model`, whose data may be new."""
