"""A table that prints its notes beneath it."""

from collections.abc import Iterable

import pandas as pd

from arviz_mcis.data.evidence import as_html


class _NotedTable(pd.DataFrame):
    """A DataFrame whose ``attrs["notes"]`` say what its numbers assume."""

    @property
    def _constructor(self) -> type["_NotedTable"]:
        return _NotedTable

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("notes", ())])

    def _repr_html_(self) -> str | None:
        html: str | None = super()._repr_html_()
        notes = "".join(f"<p>{as_html(note)}</p>" for note in self.attrs.get("notes", ()))
        return html and html + notes


def with_notes(table: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """Return `table` as one that keeps `notes` in its `attrs`, and prints them."""
    noted = _NotedTable(table)
    noted.attrs = {**table.attrs, "notes": tuple(notes)}
    return noted
