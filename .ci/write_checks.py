"""Write the table of checks into docs/diagnostics.md: ``python .ci/write_checks.py``."""

from pathlib import Path

from arviz_mcis.checks.table import manual

PAGE = Path(__file__).resolve().parent.parent / "docs" / "diagnostics.md"
START, END = "<!-- Written by .ci/write_checks.py -->\n\n", "\n<!-- End of the written part -->"

if __name__ == "__main__":
    before, rest = PAGE.read_text(encoding="utf-8").split(START)
    PAGE.write_text(before + START + manual() + END + rest.split(END)[1], encoding="utf-8")
