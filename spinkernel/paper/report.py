"""The reproduction as a table for the terminal, and as figures and one HTML page."""

import base64
import io
from collections import Counter
from collections.abc import Sequence
from html import escape
from pathlib import Path

from ..atomic import replacing
from ..version import __version__
from .checks import AGREES, FAILS, KNOWN, RULE, Check
from .section import Section

REPORT = "report.html"

_SEVERITY = (AGREES, KNOWN, FAILS)
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 80em; margin: 2em auto; padding: 0 1em;
       color: #1a1a1a; background: white }
table { border-collapse: collapse; width: 100%; font-size: 14px }
th, td { text-align: left; padding: .2em .6em; border-bottom: 1px solid #ddd; vertical-align: top }
th:first-child { width: 21em }
th:last-child { width: 26% }
.number { font-family: monospace; white-space: nowrap }
.source { white-space: nowrap }
.known { background: #fdf1d6 }
.fails { background: #b00020; color: white }
nav { columns: 16em }
nav a { display: block }
figure { margin: 1.5em 0; text-align: center }
img { max-width: 100% }
"""


def checks_of(sections: Sequence[Section]) -> list[Check]:
    """All checks, in order."""
    return [check for section in sections for check in section.checks]


def summary(sections: Sequence[Section]) -> str:
    """How many of the paper's numbers have each verdict. A number gets the worst of its checks."""
    worst: dict[str, str] = {}
    for check in checks_of(sections):
        number = check.repeats or check.quantity
        worst[number] = max(worst.get(number, AGREES), check.verdict, key=_SEVERITY.index)
    count = Counter(worst.values())
    return (
        f"{count.total()} numbers compared: {count[AGREES]} agree, "
        f"{count[KNOWN]} are known discrepancies, {count[FAILS]} fail."
    )


def _source(check: Check) -> str:
    return f"{check.source}, again" if check.repeats else check.source


def _verdict(check: Check, reason: str | None) -> str:
    if check.verdict == FAILS:
        return f"{FAILS}: expected {check.written(check.target.value)}"
    return f"{KNOWN} ({reason})" if check.verdict == KNOWN else AGREES


def as_text(sections: Sequence[Section]) -> str:
    """The table, the reasons of the known discrepancies, and the summary."""
    checks = checks_of(sections)

    def row(check: Check) -> tuple[str, ...]:
        ours, verdict = check.written(check.value), _verdict(check, check.discrepancy)
        return f"  {check.quantity}", _source(check), check.shown, ours, verdict

    header = ("quantity", "in the paper", "printed", "ours", "verdict")
    widths = [max(map(len, column)) for column in zip(header, *map(row, checks), strict=True)]

    def line(cells: Sequence[str]) -> str:
        return "  ".join(map(str.ljust, cells, widths)).rstrip()

    lines = [line(header)]
    for section in sections:
        lines += [section.title, *(line(row(check)) for check in section.checks)]
    reasons = {check.reason for check in checks if check.reason}
    in_order = sorted(reasons, key=lambda reason: (reason.index(":"), reason))
    return "\n".join([*lines, "", *in_order, "", summary(sections)])


def _html_table(checks: Sequence[Check]) -> str:
    rows = ["<tr><th>quantity<th>in the paper<th>printed<th>ours<th>tolerance<th>verdict"]
    for check in checks:
        verdict = _verdict(check, check.reason)
        if check.verdict == KNOWN:
            verdict += f"; held to {check.written(check.target.value)}"
        numbers = (check.shown, check.written(check.value), f"{check.target.tolerance:.2g}")
        cells = f'<td class="source">{escape(_source(check))}'
        cells += "".join(f'<td class="number">{number}' for number in numbers)
        look = check.verdict.split()[0]
        rows.append(f'<tr class="{look}"><td>{escape(check.quantity)}{cells}<td>{escape(verdict)}')
    return "\n".join(["<table>", *rows, "</table>"])


def write(sections: Sequence[Section], folder: Path) -> None:
    """Write each figure as a PNG file, and a report that holds them all and needs none of them."""
    failed = any(check.verdict == FAILS for check in checks_of(sections))
    links = (f'<a href="#s{i}">{escape(s.title)}</a>' for i, s in enumerate(sections))
    page = [
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>The paper, reproduced</title><style>{_STYLE}</style>",
        "<h1>The paper, reproduced</h1>",
        "<p>F. Rathmann, N. N. Nikolaev and J. Slim, <i>Spin dynamics investigations for the EDM "
        f"experiment at COSY</i> (arXiv:1908.00350), recomputed by spinkernel {__version__}. All "
        "data are simulated. The package's docs/paper.md explains each discrepancy.</p>",
        f'<p class="{FAILS if failed else AGREES}"><b>{summary(sections)}</b></p>',
        f"<p>{escape(RULE)} Its further rows are marked “again”.</p><nav>{''.join(links)}</nav>",
    ]
    for index, section in enumerate(sections):
        page += [f'<h2 id="s{index}">{escape(section.title)}</h2>', _html_table(section.checks)]
        for original, name, caption, figure in section.pictures:
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=100)
            with replacing(folder / f"{name}.png") as temporary:
                temporary.write_bytes(image.getvalue())
            source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
            page.append(
                f'<figure><img alt="{name}" src="{source}">'
                f"<figcaption><b>As the paper's {original}.</b> {escape(caption)}"
                "</figcaption></figure>"
            )
    with replacing(folder / REPORT) as temporary:
        temporary.write_text("\n".join([*page, "</html>\n"]), encoding="utf-8")
