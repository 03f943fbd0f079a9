"""The command on streams that lack its signs, and on files that end early."""

import io
import sys

import pytest

from spinkernel.cli import main
from spinkernel.cli.encoding import spell_out_missing_signs
from spinkernel.studies import study


def redirected(monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    return stream.buffer


@pytest.mark.parametrize("encoding", ["cp1252", "cp932"])
def test_a_map_and_the_help_are_printed_in_a_windows_code_page(monkeypatch, tmp_path, encoding):
    written = redirected(monkeypatch, encoding)
    for line in (["map", "--points=5", "--out", str(tmp_path / "map.nc")], ["track", "--help"]):
        with pytest.raises(SystemExit, match="0"):
            main(line)
    text = written.getvalue().decode(encoding)
    assert "phi0" in text
    assert "\\u" not in text


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "χ²/ndf ≥ −1 ± 2 µrad, Δφ₀…"),
        ("cp1252", "chi²/ndf >= -1 ± 2 µrad, Deltaphi0…"),
        ("ascii", "chi^2/ndf >= -1 +/- 2 urad, Deltaphi0..."),
    ],
)
def test_only_the_signs_that_a_stream_lacks_are_spelled_out(monkeypatch, encoding, expected):
    written = redirected(monkeypatch, encoding)
    spell_out_missing_signs()
    sys.stdout.write("χ²/ndf ≥ −1 ± 2 µrad, Δφ₀… \udce4.csv")
    assert written.getvalue().decode(encoding) == expected + " \\udce4.csv"


def test_a_file_that_ends_early_is_not_taken_for_ctrl_c(monkeypatch, capsys):
    def ending(_):
        raise EOFError("Ran out of input")

    monkeypatch.setattr(study, "open_study", ending)
    with pytest.raises(SystemExit, match="2"):
        main(["run", __file__])
    assert "ends too early" in capsys.readouterr().err
