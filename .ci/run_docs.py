"""Run the ``python`` code blocks of the README and the manual.

    python .ci/run_docs.py [--write] [PAGE ...]

The blocks of a page run in order, in one namespace and one empty temporary folder. Blocks marked
``py`` are not run. A ``text`` block right below a ``python`` block holds what that block prints:
``--write`` fills it in, and otherwise its words are checked. Numbers and spacing are not, since a
seeded run takes another path on another CPU. The exit status is 1 if any page fails.
"""

import argparse
import contextlib
import difflib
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
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
FENCE = re.compile(r"\s*(`{3,}|~{3,})\s*([^`\s]*)[^`]*$")
NUMBER = re.compile(r"(?<![A-Za-z_])[-+]?\d[\d,]*\.?\d*(e[-+]?\d+)?")
#: The width of the terminal that the output blocks are printed for.
COLUMNS = 88


class Block(NamedTuple):
    """A fenced block, whose text is ``lines[start:stop]`` of its page."""

    language: str
    start: int
    stop: int


def fenced_blocks(page: Path, lines: list[str]) -> Iterator[Block]:
    """Yield each block of the `page` that has these `lines`."""
    fence, language, start = "", "", 0
    for index, line in enumerate(lines):
        if not (match := FENCE.match(line)):
            continue
        if not fence:
            fence, language, start = match[1], match[2], index + 1
        elif match[1].startswith(fence) and not match[2]:
            yield Block(language, start, index)
            fence = ""
    if fence:
        raise SyntaxError("this code block is never closed", (str(page), start, 1, None))


def run_blocks(page: Path, lines: list[str], log: io.StringIO) -> dict[Block, str]:
    """Run the python blocks, printing to `log`. Return what belongs in each output block."""
    blocks = list(fenced_blocks(page, lines))
    outputs = {}
    with clean_slate() as names, contextlib.redirect_stdout(log):
        for block, below in zip(blocks, [*blocks[1:], None], strict=False):
            if block.language != "python":
                continue
            # Padding makes the line numbers those of the page.
            code = "\n" * block.start + textwrap.dedent("\n".join(lines[block.start : block.stop]))
            before = log.tell()
            exec(compile(code, str(page), "exec"), names)
            if below and below.language == "text":
                between = lines[block.stop + 1 : below.start - 1]
                if not "".join(between).strip():
                    outputs[below] = log.getvalue()[before:]
    return outputs


def wording(text: str) -> list[str]:
    """Return the words of `text`, with every number masked."""
    return NUMBER.sub("#", text).split()


def check_outputs(page: Path, lines: list[str], outputs: dict[Block, str]) -> None:
    """Raise if an output block differs from what was printed by more than its numbers."""
    for block, printed in outputs.items():
        shown = textwrap.dedent("\n".join(lines[block.start : block.stop]))
        if wording(shown) != wording(printed):
            print(*difflib.ndiff(shown.splitlines(), printed.splitlines()), sep="\n")
            raise SyntaxError("stale output: use --write", (str(page), block.start, 1, None))


def write_outputs(page: Path, lines: list[str], outputs: dict[Block, str]) -> None:
    """Put what was printed into the output blocks, indented as their fences are."""
    for block, printed in reversed(outputs.items()):
        indent = lines[block.stop].removesuffix(lines[block.stop].lstrip())
        lines[block.start : block.stop] = [(indent + row).rstrip() for row in printed.splitlines()]
    page.write_text("\n".join(lines) + "\n", encoding="utf-8")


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


def run_page(page: Path, verbose: bool, write: bool) -> bool:
    """Run one page, report on it, and return whether it passed."""
    name = os.path.relpath(page)
    output = io.StringIO()
    start = time.perf_counter()
    lines = page.read_text(encoding="utf-8").splitlines()
    try:
        outputs = run_blocks(page, lines, output)
        (write_outputs if write else check_outputs)(page, lines, outputs)
    except (Exception, SystemExit) as error:
        print(output.getvalue(), end="", flush=True)
        traceback.print_exc()
        print(f"FAILED {name}:{failing_line(error, page)}: {error!r}", flush=True)
        return False
    print(output.getvalue() if verbose else "", end="")
    seconds = time.perf_counter() - start
    print(f"ok     {name}: {len(outputs)} output blocks, {seconds:.1f} s", flush=True)
    return True


def main() -> int:
    """Run the pages named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description="Run the python blocks of Markdown pages.")
    parser.add_argument("pages", nargs="*", type=Path, help="default: README.md and docs/")
    parser.add_argument("-v", "--verbose", action="store_true", help="show what the blocks print")
    parser.add_argument("--write", action="store_true", help="fill in the output blocks")
    arguments = parser.parse_args()
    manual = sorted(page for page in (ROOT / "docs").rglob("*.md") if "_build" not in page.parts)
    pages = [page.resolve() for page in arguments.pages] or [ROOT / "README.md", *manual]
    if missing := [str(page) for page in pages if not page.is_file()]:
        parser.error(f"no such page: {', '.join(missing)}")
    os.environ.update(MPLBACKEND="Agg", COLUMNS=str(COLUMNS))
    failed = sum(not run_page(page, arguments.verbose, arguments.write) for page in pages)
    print(f"{len(pages) - failed} of {len(pages)} pages passed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
