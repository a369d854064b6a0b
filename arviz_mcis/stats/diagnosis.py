"""How the table of `diagnose` looks in a terminal and in a notebook."""

import shutil
import textwrap
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from arviz_mcis.checks.result import EVIDENCE
from arviz_mcis.data.evidence import as_html, sentences
from arviz_mcis.data.weights import Check

#: Longer lines are hard to read. Advice that would get fewer columns goes below its check's name.
_MAX_WIDTH, _MIN_ADVICE_WIDTH = 100, 30
_COLUMNS = ["value", "verdict", "advice"]
_TITLES = {
    ("fail", False): "Failed",
    ("fail", True): "Failed, for the weights that were set aside",
    ("note", False): "Notes",
    ("note", True): "Notes on the weights that were set aside",
    ("ok", False): "Passed",
    ("ok", True): "Passed, for the weights that were set aside",
}


class Layout(NamedTuple):
    """What is shown above the rows, the short names of rows set aside, and rows left out."""

    verdict: str
    next_step: str
    aside: dict[str, str]
    unused: list[str]

    def opening(self) -> dict[str, str]:
        """Return the first lines by their labels."""
        return {"Verdict": self.verdict} | ({"Next step": self.next_step} if self.next_step else {})


def as_table(rows: dict[str, Check], layout: Layout) -> pd.DataFrame:
    """Return a table of the checks, under the names that are their keys."""
    table = _Report(
        [(float(check.value), check.verdict, check.advice) for check in rows.values()],
        index=pd.Index(list(rows), name="check"),
        columns=_COLUMNS,
    )
    table.layout = layout
    return table


class _Report(pd.DataFrame):
    """A table of checks that shows its verdict first. A table derived from it is a plain one."""

    _metadata: ClassVar[list[str]] = ["layout"]
    layout: Layout | None = None

    def __repr__(self) -> str:
        if self.layout is None or not self._is_whole():
            return str(super().__repr__())
        width = min(shutil.get_terminal_size().columns, _MAX_WIDTH)
        lines = [textwrap.fill(f"{k}: {text}", width) for k, text in self.layout.opening().items()]
        sections = self._sections(self.layout)
        rows = [row for section in sections.values() for row in section]
        names, values = (max(len(row[column]) for row in rows) for column in (0, 1))
        for title, section in sections.items():
            lines += ["", textwrap.fill(title, width)]
            for name, value, advice in section:
                head = f"  {name:{names}}  {value:>{values}}  "
                if width - len(head) < _MIN_ADVICE_WIDTH:
                    lines.append(textwrap.fill(f"  {name}  {value}", width))
                    head = "    "
                wrapper = textwrap.TextWrapper(width, head, " " * len(head), break_on_hyphens=False)
                lines.append(wrapper.fill(advice))
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        if self.layout is None or not self._is_whole():
            plain: str | None = super()._repr_html_()
            return plain
        opening = self.layout.opening().items()
        parts = [f"<p><strong>{label}:</strong> {as_html(text)}</p>" for label, text in opening]
        for title, section in self._sections(self.layout).items():
            rows = "".join(
                f'<tr><td style="text-align:left;width:11em"><code>{as_html(name)}</code></td>'
                f'<td style="text-align:right;width:5em;padding-right:1em">{value}</td>'
                f'<td style="text-align:left">{as_html(advice)}</td></tr>'
                for name, value, advice in section
            )
            state = "" if title.startswith(_TITLES["ok", False]) else " open"
            parts.append(
                f"<details{state}><summary><strong>{title}</strong> ({len(section)})</summary>"
                f'<table style="width:100%;table-layout:fixed">{rows}</table></details>'
            )
        return f'<div style="max-width:60em">{"".join(parts)}</div>'

    def _is_whole(self) -> bool:
        return list(self.columns) == _COLUMNS and not self.empty

    def _sections(self, layout: Layout) -> dict[str, list[tuple[str, str, str]]]:
        """Group the rows, failures first."""
        texts = self._texts(layout)
        sections: dict[str, list[tuple[str, str, str]]] = {}
        for kind, title in _TITLES.items():
            for name, value, verdict, _ in self.itertuples():
                if (verdict, name in layout.aside) == kind and name not in layout.unused:
                    row = str(layout.aside.get(name, name)), _number(value), texts[name]
                    sections.setdefault(title, []).append(row)
        return sections

    def _texts(self, layout: Layout) -> dict[str, str]:
        """Return each row's advice, without the sentences that stand elsewhere in the report."""
        shown = {layout.next_step}
        texts = {}
        # The evidence sums up the other rows, so it gives way to them.
        for row in sorted(self.itertuples(), key=lambda row: row.Index == EVIDENCE.name):
            parts = sentences(row.advice)
            if row.verdict == "fail" and row.Index in layout.aside:
                shown.update(parts[1:][-1:])  # Weights that are not used need no remedy.
            if row.verdict == "fail" or row.Index == EVIDENCE.name:
                parts = [part for part in parts if part not in shown]
            shown.update(parts)
            texts[row.Index] = " ".join(parts) or "The other rows say why."
        return texts


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 99 < abs(value) < 10**8 else f"{value:.3g}"
