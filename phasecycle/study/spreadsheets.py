"""Text files as spreadsheets and people save them, and tables that open in a spreadsheet as they are."""

import csv
import io
import math
import os
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime
from itertools import zip_longest
from pathlib import Path
from typing import Any

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.xmltext import decode_text, printable
from recon.errors import InputError, reading
from recon.findings import warn

LARGEST_BYTES = 50 << 20  # far more than any study's list
XLSX = b"PK\x03\x04"
XLS = b"\xd0\xcf\x11\xe0"
SEPARATORS = ",;\t"
MOST_TITLE_ROWS = 50
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)[\s:\d]*", re.IGNORECASE)
NUMBER = re.compile(r"[+-](\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?%?", re.IGNORECASE | re.ASCII)
FORMULA_STARTS = "=", "+", "-", "@"
Cell = str | int | float | None


def composed(text: str) -> str:
    """An accent may be part of its letter, or follow it, as on a Mac."""
    return unicodedata.normalize("NFC", text)


def as_on_disk(path: Path) -> Path:
    """With its accents spelt as the file system has them."""
    if str(path).isascii() or os.path.exists(path):
        return path
    folder = as_on_disk(path.parent)
    spellings = (folder / unicodedata.normalize(form, path.name) for form in ("NFC", "NFD"))
    return next(filter(os.path.exists, spellings), path)


def is_workbook(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        return file.read(4) in (XLSX, XLS)


def read_text(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        content = file.read(LARGEST_BYTES + 1)
    _check_size(path, len(content))
    text = decode_text(content)
    if "\0" in text:
        raise InputError(f"{path.name!r} is no text file; save it as plain text or CSV.")
    return composed(text)


def _check_size(path: Path, size: int) -> None:
    if size > LARGEST_BYTES:
        raise InputError(f"{path.name!r} holds more than the limit of {LARGEST_BYTES >> 20} MiB; split it.")


def column_name(heading: str) -> str:
    """`Radius (mm)` and `radius_mm` are one name."""
    return "_".join(re.findall(r"[^\W_]+", heading.casefold())).replace("centre", "center")


def read_rows(path: Path, *needed: str) -> list[dict[str, str]]:
    """The rows of a CSV or `.xlsx` file, by `column_name`. The headings are the first row with the `needed` ones."""
    table = _sheet_with(path, needed) if is_workbook(path) else _cells_of_text(path, needed)
    table = [[_unguarded(composed(cell).strip()) for cell in row] for row in table]
    start = _headings_in(table, needed)
    if start is None:
        raise InputError(f"{path.name!r} has no row of headings with {' and '.join(needed)}; name the columns so.")
    names = [column_name(heading) for heading in table[start]]
    if twice := [name for name, count in Counter(filter(None, names)).items() if count > 1]:
        raise InputError(f"{path.name!r} has two columns named {twice[0][:40]!r}; rename one.")
    for number, row in enumerate(table[start:], start + 1):
        if any(row[len(names) :]):
            raise InputError(
                f"Row {number} of {path.name!r} has more cells than there are headings; "
                "head each column, and put a cell that holds the separator in quotes."
            )
    rows = list(filter(any, table[start + 1 :]))
    while len(rows) > 1 and TOTAL.fullmatch(label := next(filter(None, rows[-1]))):
        warn("total_row", f"The row {label[:40]!r} at the end of {path.name!r} is taken for a summary, and left out")
        rows.pop()
    return [{name: cell for name, cell in zip_longest(names, row, fillvalue="") if name} for row in rows]


def _headings_in(table: Sequence[Sequence[str]], needed: Sequence[str]) -> int | None:
    rows = enumerate(table[:MOST_TITLE_ROWS])
    return next((index for index, row in rows if set(needed) <= set(map(column_name, row))), None)


def _cells_of_text(path: Path, needed: Sequence[str]) -> list[list[str]]:
    """The separator is that of the headings. What stands above them is free text, whatever quotes it holds."""
    lines = io.StringIO(read_text(path), newline="").readlines()
    start = _headings_in([re.split(f"[{SEPARATORS}]", line) for line in lines[:MOST_TITLE_ROWS]], needed)
    if start is None:
        return []
    separator = max(SEPARATORS, key=re.sub(r'"[^"]*"', "", lines[start]).count)
    try:
        return [[]] * start + list(csv.reader(lines[start:], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise InputError(f"{path.name!r} cannot be read as a table ({error}); check its quotes.") from None


def _sheet_with(path: Path, needed: Sequence[str]) -> list[list[str]]:
    import openpyxl  # slow to import

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions
            _check_size(path, sum(part.file_size for part in zipfile.ZipFile(file).infolist()))
            sheets = []
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                sheets.append([[_as_shown(cell) for cell in row] for row in sheet.iter_rows()])
    except InputError:
        raise
    except Exception:  # openpyxl raises whatever a file leads it to
        raise InputError(f"The workbook {path.name!r} cannot be read; save it as .xlsx or CSV.") from None
    headed = [sheet for sheet in sheets if _headings_in(sheet, needed) is not None]
    if len(headed) > 1:
        raise InputError(f"Several sheets of {path.name!r} have the column {needed[0]}; save the right one alone.")
    return headed[0] if headed else []


def _as_shown(cell: Any) -> str:
    """A subject 007 is stored as 7, 5 % as 0.05, and a day as its midnight."""
    value = cell.value
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) not in (int, float):
        return "" if value is None else str(value)
    if cell.number_format.endswith("%"):
        return f"{100 * value:.15g}%"
    return f"{value:.15g}".zfill(len(cell.number_format) if set(cell.number_format) == {"0"} else 0)


def parse_number(value: object, what: str) -> float:
    """With a decimal point or comma, and perhaps a typographic minus or a percent sign."""
    try:
        number = float(str(value).replace(",", ".").replace("\N{MINUS SIGN}", "-").removesuffix("%"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} is {str(value)[:30]!r}; give a number, without its unit.")
    return number


def beside_our_columns(labels: Mapping[str, str], ours: Collection[str]) -> dict[str, str]:
    """The manifest's cells, under headings that none of ours has."""
    renamed = {}
    for name, cell in labels.items():
        heading = name
        while heading in ours or (heading != name and heading in labels):
            heading = f"manifest_{heading}"
        renamed[heading] = cell
    return renamed


def is_free_for_a_table(path: Path) -> bool:
    """Every table of ours has this column, also once a spreadsheet has saved it."""
    if not (path.exists() and path.stat().st_size):
        return True
    with reading(path), path.open("rb") as file:
        return "input_sha256" in decode_text(file.read(1 << 16)).partition("\n")[0]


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
    return f"'{text}" if text.startswith(FORMULA_STARTS) and not NUMBER.fullmatch(text) else text


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell
