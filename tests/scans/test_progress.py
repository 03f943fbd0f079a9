"""Progress in a log, on a clock of the test's own."""

import sys
from contextlib import suppress

import pytest

from spinkernel.scans import progress


@pytest.fixture
def logged(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)

    def lines(seconds, start=0.0, stop=None):
        now = 0
        monkeypatch.setattr(progress, "monotonic", lambda: now)
        with suppress(KeyboardInterrupt), progress.Progress("track") as work:
            for now in range(seconds + 1):
                if now == stop:
                    raise KeyboardInterrupt
                work.reach(start + (1 - start) * now / seconds)
        printed = capsys.readouterr()
        assert printed.out == ""
        return printed.err.splitlines()

    return lines


def test_short_work_is_silent(logged):
    assert logged(9) == []


def test_long_work_says_how_far_it_is_and_that_it_is_done(logged):
    assert logged(25) == [
        "track: 44% done after 0:00:11, about 0:00:14 left",
        "track: 84% done after 0:00:21, about 0:00:04 left",
        "track: done after 0:00:25",
    ]


def test_work_resumed_from_a_checkpoint_does_not_look_faster(logged):
    assert logged(100, start=0.9)[0] == "track: 91% done after 0:00:11, about 0:01:29 left"


def test_interrupted_work_is_not_called_done(logged):
    assert logged(25, stop=15) == ["track: 44% done after 0:00:11, about 0:00:14 left"]


def test_a_day_of_work_takes_a_line_in_ten_minutes(logged):
    assert 144 <= len(logged(86_400)) <= 160
