"""Text files as spreadsheets and people save them, and tables that open in a spreadsheet as they are."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.xmltext import decode_text, printable
from recon.errors import InputError, reading

LARGEST_BYTES = 50 << 20  # far more than any study's list
WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # .xlsx and .ods; .xls
FORMULA_STARTS = "=", "+", "-", "@"
Cell = str | int | float | None


def read_text(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        content = file.read(LARGEST_BYTES + 1)
    if content.startswith(WORKBOOKS):
        raise InputError(f"{path.name!r} is a workbook; save it as CSV.")
    text = decode_text(content)
    if "\0" in text or len(content) > LARGEST_BYTES:
        raise InputError(f"{path.name!r} is no text file; save it as plain text or CSV.")
    return text


def column_name(heading: str) -> str:
    """`Radius (mm)` and `radius_mm` are one name."""
    return "_".join(re.findall(r"[^\W_]+", heading.casefold())).replace("centre", "center")


def parse_rows(text: str, source: str) -> list[dict[str, str]]:
    """The rows under a line of headings, by `column_name`. Commas, semicolons or tabs may part the cells."""
    lines = io.StringIO(text, newline="").readlines()
    while lines and (lines[0].startswith(("#", "sep=")) or not lines[0].strip(" ,;\t\r\n")):
        del lines[0]
    separator = max(",;\t", key=re.sub(r'"[^"]*"', "", lines[0]).count) if lines else ","
    try:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        table = [[_unguarded(cell.strip()) for cell in row] for row in reader]
    except csv.Error as error:
        raise InputError(f"{source!r} cannot be read as a table ({error}); check its quotes.") from None
    names = [column_name(heading) for heading in table[0]] if table else []
    if twice := next((name for name in names if name and names.count(name) > 1), None):
        raise InputError(f"{source!r} has two columns named {twice[:40]!r}; rename one.")
    for number, row in enumerate(table[1:], 2):
        if any(row[len(names) :]):
            raise InputError(
                f"Row {number} of {source!r} has more cells than there are headings; "
                f"put a cell that holds {separator!r} in quotes."
            )
    filled = (row + [""] * len(names) for row in table[1:] if any(row))
    return [{name: cell for name, cell in zip(names, row, strict=False) if name} for row in filled]


def parse_number(value: object, what: str) -> float:
    """With a decimal point or comma, and perhaps a typographic minus or a percent sign."""
    try:
        number = float(str(value).replace(",", ".").replace("\N{MINUS SIGN}", "-").removesuffix("%"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} is {str(value)[:30]!r}; give a number, without its unit.")
    return number


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Cell]]) -> None:
    """As CSV in UTF-8. Its byte order mark is there only if needed, for Excel to read letters beyond ASCII."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace"))


def _cell(value: Cell) -> str:
    """Text that a spreadsheet would run as a formula gets a quote in front."""
    if isinstance(value, float):
        return f"{value + 0.0:.8g}" if math.isfinite(value) else ""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = printable(value, 10_000)
    return f"'{text}" if text.startswith(FORMULA_STARTS) else text


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell
