"""The parts of an HTML page that loads nothing and runs no script."""

from collections.abc import Collection, Mapping

from mojette_ecc.simulation.report.svg import plain
from mojette_ecc.simulation.report.tables import TextTable

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 900px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { margin-bottom: 0; }
h2 { margin: 2rem 0 .4rem; font-size: 1.15rem; }
p { margin: .4rem 0; }
small, .remark { color: #595959; font-size: 13px; }
small { display: block; }
.verdict { font-size: 1.2rem; font-weight: 600; margin: 1rem 0 .4rem; }
.warning { border-left: 4px solid #d55e00; padding-left: .6rem; }
ul { margin: .4rem 0; padding-left: 1.2rem; }
.target { stroke: #000; stroke-dasharray: 6 4; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .3rem .8rem .3rem 0;
         border-bottom: 1px solid #ddd; }
svg { display: block; min-width: 640px; font-size: 13px; }
.grid { stroke: #e4e4e4; }
.curve { fill: none; stroke-width: 2; }
.bound { stroke-dasharray: 6 4; }
.leader { fill: none; stroke-dasharray: 1 3; }
.loss { stroke: #000; stroke-width: 2.5; }
</style>"""


_WORDS = {
    "nines": "3 nines a year is a chance of 1 in 1,000 that any data at all is lost in a year. "
    "Each further nine makes it ten times less.",
    "4+2": "Data is cut into stripes, and each is stored as 6 shards on 6 disks. Any 4 restore it.",
    "group": "The disks that hold the shards of the same stripes.",
    "RS": "Reed-Solomon, with a checksum for each sector or for each block of sectors.",
    "systematic": "A Mojette layout in which the first shards hold the data as it is.",
    "scrubbing": "Reading every disk, to find and mend damage while there are shards to spare.",
    "burst": "A run of neighbouring sectors that all become unreadable.",
    "declustered": "A dead disk's shards are rebuilt by all disks, onto their free space.",
    "MTTDL": "Mean time to data loss. It is one over a rate, and no promise of a lifetime.",
    "availability": "The share of time for which the average byte can be read.",
    "importance sampling": "Failures are forced, and each loss counts only for how likely it was.",
}
_METHODS = {
    "copy": "Copying from another replica.",
    "decode": "Reed-Solomon decoding from whole shards.",
    "decode_by_sector": "Reed-Solomon decoding row by row, from the sectors that can be read.",
    "read": "The shards that hold the data were intact, so nothing had to be decoded.",
    "peel": "Mojette decoding from whole shards: a sum with one unknown term gives that term, "
    "which is then taken out of the other sums.",
    "peel_around": "Peeling that goes around unreadable sectors, as too few shards are whole.",
    "solve": "Solving equations for what peeling cannot reach.",
    "prony": "Finding and correcting flipped bits from the sums alone, by Prony's method.",
    "search": "Searching along the sums for flipped bits that are too many for Prony's method.",
}


def page(title: str, verdict: list[str], warnings: list[str], parts: list[str]) -> str:
    opening = [
        _HEAD,
        f"<title>{plain(title)}</title>",
        f"<h1>{plain(title)}</h1>",
        paragraph(verdict[0], "verdict"),
        *(paragraph(sentence, "plain") for sentence in verdict[1:]),
        *(paragraph(warning, "warning") for warning in warnings),
    ]
    return "\n".join([*opening, *parts, "</html>\n"])


def premises(assumed: Mapping[str, str], left_out: list[str], notes: str = "") -> str:
    items = "".join(f"<li>{plain(text)}</li>" for text in left_out)
    remarks = [paragraph(text) for text in notes.split("\n\n") if text]
    ending = f"<h2>Not modelled</h2>\n<ul>{items}</ul>"
    return "\n".join([pairs_table("Assumptions", assumed), *remarks, ending])


def glossary(methods: Collection[str] = ()) -> str:
    return pairs_table(
        "Words", _WORDS | {name: _METHODS[name] for name in _METHODS if name in methods}
    )


def paragraph(text: str, style: str = "remark") -> str:
    return f'<p class="{style}">{plain(text)}</p>'


def figure(title: str, chart: str, caption: str) -> str:
    return f'<h2>{title}</h2>\n{paragraph(caption)}\n<div class="wide">{chart}</div>'


def tabulate(table: TextTable) -> str:
    headings = "".join(f"<th>{plain(heading)}</th>" for heading in table.headings)
    rows = []
    if headings:
        rows.append(headings)
    rows += [
        "".join(f"<td>{plain(text)}<small>{plain(remark)}</small></td>" for text, remark in row)
        for row in table.rows
    ]
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'<h2>{plain(table.title)}</h2>\n<div class="wide"><table>\n{body}\n</table></div>'


def pairs_table(title: str, pairs: Mapping[str, str]) -> str:
    return tabulate(
        TextTable(title, [], [[(name, ""), (text, "")] for name, text in pairs.items()])
    )
