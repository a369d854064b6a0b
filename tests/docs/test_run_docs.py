import subprocess
import sys
from pathlib import Path

RUNNER = Path(__file__).parents[2] / ".ci" / "run_docs.py"


def run(folder, **pages):
    for name, text in pages.items():
        (folder / f"{name}.md").write_text(text, encoding="utf-8")
    command = [sys.executable, RUNNER, "-v", *(f"{name}.md" for name in pages)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_blocks_of_a_page_share_names_and_a_temporary_folder(tmp_path):
    page = (
        "```python\nx = 20\nopen('made.txt', 'w').close()\n```\n"
        "```py\nraise SystemExit(3)\n```\n"
        "````text\n```python\nraise SystemExit(4)\n```\n````\n"
        "1. In a list:\n\n   ```python\n   import os\n   print(x + 1, os.listdir())\n   ```\n"
    )
    result = run(tmp_path, page=page)
    assert result.returncode == 0
    assert "21 ['made.txt']" in result.stdout
    assert not (tmp_path / "made.txt").exists()


def test_failures_name_their_line_and_do_not_stop_other_pages(tmp_path):
    result = run(
        tmp_path,
        first="```python\nx = 1\n```\n",
        second="Text\n\n```python\ny = 2\nprint(x)\n```\n",
        third="\n```python\nz = 3\n",
        fourth="```python\npass\n```\n",
    )
    assert result.returncode == 1
    assert "FAILED second.md:5: NameError" in result.stdout
    assert "FAILED third.md:2: SyntaxError" in result.stdout
    assert "2 of 4 pages passed" in result.stdout
