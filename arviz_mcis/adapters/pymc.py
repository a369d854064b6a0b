"""Build our groups from a `pm.sample` run that used the recording step."""

from arviz_mcis.data.container import Groups


def has_recorded_steps(groups: Groups) -> bool:
    """Whether `sample_stats` holds what `Metropolis` records."""
    return any("mcis_proposal" in str(name) for name in groups.get("sample_stats", ()))


def from_pymc(idata, *, model=None):
    raise NotImplementedError
