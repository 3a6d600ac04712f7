"""Progress where standard error is no terminal."""

from itertools import count

from bayes_pblsgm import progress as module
from bayes_pblsgm.progress import progress


def test_a_log_gets_a_few_lines_with_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(module.time, "monotonic", count().__next__)  # Each step takes a second.
    with progress("Sampling", 100, shown=True) as report:
        for done in range(1, 101):
            report(done)
    lines = capsys.readouterr().err.splitlines()
    assert lines[:2] == ["Sampling ...", "Sampling: 2% done, about 0:01:38 left"]
    assert lines[-1] == "Sampling: 62% done, about 0:00:38 left" and len(lines) == 6


def test_work_that_was_done_before_does_not_count_as_speed(monkeypatch, capsys):
    monkeypatch.setattr(module.time, "monotonic", count(step=10).__next__)
    with progress("Fitting", 100, shown=True, done=90) as report:
        report(91, " (1 failed)")
    assert capsys.readouterr().err.endswith("Fitting (1 failed): 91% done, about 0:01:30 left\n")


def test_it_can_be_silent(capsys):
    with progress("Sampling", 100, shown=False) as report:
        report(50)
    assert capsys.readouterr() == ("", "")
