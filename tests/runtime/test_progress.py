import sys
import warnings

import rich.console
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output

from arviz_mcis.runtime.progress import progress


def count_in_two_phases(enabled=True):
    with progress("Warming up", 100, enabled) as bar:
        bar(30)
        bar.phase("Sampling", 120)


def test_a_terminal_shows_the_phase_and_the_count(monkeypatch, capsys):
    monkeypatch.setattr(rich.console.Console, "is_terminal", True)
    monkeypatch.setenv("TERM", "xterm")
    count_in_two_phases(enabled=False)
    assert not capsys.readouterr().err
    count_in_two_phases()
    shown = capsys.readouterr().err
    assert shown.index("Warming up") < shown.index("30/100") < shown.index("Sampling")
    assert "30/120" in shown


def test_a_log_file_shows_nothing(capsys):
    count_in_two_phases()
    assert capsys.readouterr() == ("", "")


def test_a_notebook_needs_no_widgets(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # IPython replaces it.
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setattr(rich.console.Console, "is_jupyter", property(bool, lambda *_: None), False)
    InteractiveShell.instance()
    try:
        with warnings.catch_warnings(action="error"), capture_output() as captured:
            count_in_two_phases()
    finally:
        InteractiveShell.clear_instance()
    *_, last, cleared = (output.data["text/plain"] for output in captured.outputs)
    assert "Sampling" in last
    assert "30/120" in last
    assert not cleared
