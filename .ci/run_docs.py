"""Run the ``python`` code blocks of the README and the manual.

    python .ci/run_docs.py [PAGE ...]

The blocks of a page run in order, in one namespace and one empty temporary folder. Blocks marked
``py`` are not run. The exit status is 1 if any page fails.
"""

import argparse
import contextlib
import io
import os
import re
import sys
import tempfile
import textwrap
import time
import traceback
import types
import warnings
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FENCE = re.compile(r"\s*(`{3,}|~{3,})\s*([^`\s]*)[^`]*$")


def python_blocks(page: Path) -> Iterator[str]:
    """Yield each block, padded so that its line numbers are those of the page."""
    lines = page.read_text(encoding="utf-8").splitlines()
    fence, language, start = "", "", 0
    for index, line in enumerate(lines):
        if not (match := FENCE.match(line)):
            continue
        if not fence:
            fence, language, start = match[1], match[2], index + 1
        elif match[1].startswith(fence) and not match[2]:
            if language == "python":
                yield "\n" * start + textwrap.dedent("\n".join(lines[start:index]))
            fence = ""
    if fence:
        raise SyntaxError("this code block is never closed", (str(page), start, 1, None))


@contextlib.contextmanager
def clean_slate() -> Iterator[dict[str, object]]:
    """Give a page its own ``__main__``, folder, warning filters and figures."""
    runner, script = sys.modules["__main__"], types.ModuleType("__main__")
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(),
    ):
        sys.modules["__main__"] = script
        try:
            yield vars(script)
        finally:
            sys.modules["__main__"] = runner
            if pyplot := sys.modules.get("matplotlib.pyplot"):
                pyplot.close("all")
                pyplot.rcdefaults()


def failing_line(error: BaseException, page: Path) -> int | None:
    """Return the last line of `page` that was running when `error` was raised."""
    if isinstance(error, SyntaxError) and error.filename == str(page):
        return error.lineno
    frames = traceback.extract_tb(error.__traceback__)
    return next((frame.lineno for frame in reversed(frames) if frame.filename == str(page)), None)


def run_page(page: Path, verbose: bool) -> bool:
    """Run one page, report on it, and return whether it passed."""
    name, output, start = os.path.relpath(page), io.StringIO(), time.perf_counter()
    try:
        blocks = list(python_blocks(page))
        with clean_slate() as names, contextlib.redirect_stdout(sys.stdout if verbose else output):
            for block in blocks:
                exec(compile(block, str(page), "exec"), names)
    except (Exception, SystemExit) as error:
        print(output.getvalue(), end="", flush=True)
        traceback.print_exc()
        print(f"FAILED {name}:{failing_line(error, page)}: {error!r}", flush=True)
        return False
    print(f"ok     {name}: {len(blocks)} blocks, {time.perf_counter() - start:.1f} s", flush=True)
    return True


def main() -> int:
    """Run the pages named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description="Run the python blocks of Markdown pages.")
    parser.add_argument("pages", nargs="*", type=Path, help="default: README.md and docs/")
    parser.add_argument("-v", "--verbose", action="store_true", help="show what the blocks print")
    arguments = parser.parse_args()
    manual = sorted(page for page in (ROOT / "docs").rglob("*.md") if "_build" not in page.parts)
    pages = [page.resolve() for page in arguments.pages] or [ROOT / "README.md", *manual]
    if missing := [str(page) for page in pages if not page.is_file()]:
        parser.error(f"no such page: {', '.join(missing)}")
    os.environ["MPLBACKEND"] = "Agg"
    failed = sum(not run_page(page, arguments.verbose) for page in pages)
    print(f"{len(pages) - failed} of {len(pages)} pages passed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
