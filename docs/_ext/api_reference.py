"""Append the docstrings to api.md.

In the repository each name on that page links to its source. Here it links to its docstring.
"""

import inspect
import re
from operator import attrgetter

from sphinx.application import Sphinx

import arviz_mcis

ENTRY = re.compile(r"\[`([\w.]+)`\]\(\.\./arviz_mcis/[\w/]+\.py\)")


def directive(name: str) -> str:
    """Return the autodoc directive for a public name."""
    member = attrgetter(name)(arviz_mcis)
    if inspect.ismodule(member):
        return f".. automodule:: arviz_mcis.{name}\n   :members:"
    kind = "class" if inspect.isclass(member) else "function"
    if inspect.isclass(member) and issubclass(member, BaseException):
        kind = "exception"
    return f".. auto{kind}:: arviz_mcis.{name}"


def add_docstrings(app: Sphinx, page: str, source: list[str]) -> None:
    """Rewrite the links of the API page, and add a section with what they point to."""
    if page != "api":
        return
    entries = "\n\n".join(map(directive, dict.fromkeys(ENTRY.findall(source[0]))))
    text = ENTRY.sub(r"{py:obj}`\1 <arviz_mcis.\1>`", source[0])
    source[0] = f"{text}\n## Reference\n\n```{{eval-rst}}\n{entries}\n```\n"


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("source-read", add_docstrings)
    return {"parallel_read_safe": True}
