"""Printing to a stream that has no Greek letters, as a redirected one on Windows has not."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "spinkernel.spell_out"
_SIGNS = {
    "−": "-",
    "–": "-",
    "—": "-",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "⁄": "/",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "≈": "~",
    "→": "->",
    "√": "sqrt",
    "∞": "inf",
    "°": "deg",
    "µ": "u",
    "ħ": "hbar",
    "²": "^2",
    "³": "^3",
    "λ": "lambda",  # Unicode's name for it has no b
}


def spell_out_missing_signs() -> None:
    """Let the output streams write ``chi`` for χ if they must, where they would have raised."""
    codecs.register_error(_HANDLER, _replace)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _replace(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def _spelled(sign: str) -> str:
    if sign.isascii() or sign in _SIGNS:
        return _SIGNS.get(sign, sign)
    if (name := unicodedata.name(sign, "")).startswith("GREEK"):
        letter = name.removesuffix(" SYMBOL").split()[-1]
        return letter.capitalize() if sign.isupper() else letter.lower()
    if unicodedata.combining(sign):
        return ""
    if (plain := unicodedata.normalize("NFKD", sign)) != sign:
        return "".join(map(_spelled, plain))
    return sign.encode("ascii", "backslashreplace").decode()
