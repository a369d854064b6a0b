import re
from operator import attrgetter
from pathlib import Path

import arviz_mcis as mcis

DOCS = Path(__file__).parents[2] / "docs"


def test_every_public_name_is_listed_with_its_source():
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    links = dict(re.findall(r"\[`([\w.]+)`\]\(\.\./(arviz_mcis/[\w/]+)\.py\)", page))
    assert {name.partition(".")[0] for name in links} == {*mcis.__all__} - {
        "__version__",
        "plot_dist",
    }
    for name, path in links.items():
        if name in mcis._HOMES:  # Importing these would load PyMC.
            module = f"arviz_mcis.{mcis._HOMES[name]}"
        else:
            module = f"arviz_mcis.{name}" if "." in name else attrgetter(name)(mcis).__module__
        assert path.replace("/", ".") == module
        assert (DOCS.parent / f"{path}.py").is_file()
