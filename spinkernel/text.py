"""Comparing labels as a reader sees them."""

import unicodedata

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))


def plain_text(text: str) -> str:
    """With one ordinary space for any run of spaces, and without what cannot be seen.

    >>> plain_text(" fill\\u00a0 7\\u200b")
    'fill 7'
    """
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def listed(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
