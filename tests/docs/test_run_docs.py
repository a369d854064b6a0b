import subprocess
import sys
from pathlib import Path

RUNNER = Path(__file__).parents[2] / ".ci" / "run_docs.py"


def run(folder, *options, **pages):
    for name, text in pages.items():
        (folder / f"{name}.md").write_text(text, encoding="utf-8")
    command = [sys.executable, RUNNER, "-v", *options, *(f"{name}.md" for name in pages)]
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


def with_output(printed, shown):
    return f"```python\nprint({printed!r})\n```\n\n```text\n{shown}```\n"


def test_output_blocks_are_written_and_other_text_blocks_are_left(tmp_path):
    rest = "Prose\n\n```text\nmine\n```\n"
    page = with_output("a 1\nb", "old\n") + with_output("c", "") + "```python\npass\n```\n" + rest
    assert run(tmp_path, "--write", page=page).returncode == 0
    wanted = with_output("a 1\nb", "a 1\nb\n") + with_output("c", "c\n")
    assert (tmp_path / "page.md").read_text() == wanted + "```python\npass\n```\n" + rest


def test_output_may_differ_in_its_digits_but_not_in_its_words(tmp_path):
    result = run(
        tmp_path,
        digits=with_output("log evidence -3.21 +/- 1e-05", "log evidence  0.3\n+/- 0.002\n"),
        words=with_output("log evidence 1, NOT reliable", "log evidence 1\n"),
        missing=with_output("mean nan", "mean 0.5\n"),
        empty=with_output("1", ""),
    )
    assert "ok     digits.md" in result.stdout
    assert "FAILED words.md:5" in result.stdout
    assert "1 of 4 pages passed" in result.stdout
