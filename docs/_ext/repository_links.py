"""Make relative links to files and folders outside docs/ work in the built manual.

Each one gets a page with its highlighted source or its contents. A link to a path that does not
exist is left to MyST, which warns about it.
"""

import html
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<=\]\()(\.\./[^)#\s]*)(?:#[^)\s]*)?(?=\))")
#: Stands for the repository's root from reading a page until it is written.
ORIGIN = "https://repository.invalid/"
LEXERS = {".py": "python", ".toml": "toml"}


def outside_target(app: Sphinx, page: str, link: str) -> Path | None:
    """Return the path that `link` names, if it is in the repository and outside the manual."""
    path = ((app.srcdir / page).parent / link).resolve()
    outside = path.is_relative_to(ROOT) and not path.is_relative_to(app.srcdir)
    return path if outside and path.exists() else None


def page_of(path: Path) -> str:
    """Return the name of the page that shows `path`."""
    parts = [part.lstrip(".") for part in path.relative_to(ROOT).parts]
    return "/".join(["repository", *parts, *(["index"] if path.is_dir() else [])])


def mark_links(app: Sphinx, page: str, source: list[str]) -> None:
    """Turn the links into URLs, which MyST does not try to resolve."""

    def marked(match: re.Match[str]) -> str:
        path = outside_target(app, page, match[1])
        return match[0] if path is None else ORIGIN + page_of(path)

    source[0] = LINK.sub(marked, source[0])


def resolve_links(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Point the marked links at their pages."""
    for node in tree.findall(nodes.reference):
        if node.get("refuri", "").startswith(ORIGIN):
            node["refuri"] = app.builder.get_relative_uri(page, node["refuri"][len(ORIGIN) :])


def source_pages(app: Sphinx) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Yield a page for each linked path, and for everything in a linked folder."""
    waiting = {
        outside_target(app, page, link)
        for page in app.env.found_docs
        for link in LINK.findall(Path(app.env.doc2path(page)).read_text(encoding="utf-8"))
    } - {None}
    while waiting:
        path = waiting.pop()
        if path.is_dir():
            names = sorted(os.listdir(path))
            children = [path / name for name in names if not name.startswith((".", "__pycache__"))]
            waiting.update(children)
            links = (app.builder.get_relative_uri(page_of(path), page_of(c)) for c in children)
            body = "".join(
                f'<p><a href="{link}">{html.escape(child.name)}</a></p>'
                for link, child in zip(links, children, strict=True)
            )
        else:
            text = path.read_text(encoding="utf-8", errors="replace")
            body = app.builder.highlighter.highlight_block(text, LEXERS.get(path.suffix, "text"))
        title = html.escape(path.relative_to(ROOT).as_posix())
        yield page_of(path), {"title": title, "body": f"<h1>{title}</h1>{body}"}, "page.html"


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("source-read", mark_links, priority=600)
    app.connect("doctree-resolved", resolve_links)
    app.connect("html-collect-pages", source_pages)
    return {"parallel_read_safe": True}
