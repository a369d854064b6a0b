"""A table that prints its notes beneath it."""

import pandas as pd

from arviz_mcis.data.evidence import as_html


class NotedTable(pd.DataFrame):
    """A DataFrame whose ``attrs["notes"]`` say what its numbers assume."""

    @property
    def _constructor(self) -> type["NotedTable"]:
        return NotedTable

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("notes", ())])

    def _repr_html_(self) -> str | None:
        html: str | None = super()._repr_html_()
        notes = "".join(f"<p>{as_html(note)}</p>" for note in self.attrs.get("notes", ()))
        return html and html + notes
