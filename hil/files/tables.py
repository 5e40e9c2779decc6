"""Writing CSV that a spreadsheet opens safely."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

from hil.files.access import StrPath, atomic_write


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value
    )


def write_csv(path: StrPath, rows: Iterable[Mapping[str, Any]], columns: Iterable[str] = ()) -> None:
    rows, text = list(rows), io.StringIO()
    names = list(dict.fromkeys([*columns, *(name for row in rows for name in row)]))
    csv.writer(text).writerows(
        [map(_cell, names), *([_cell(row.get(name)) for name in names] for row in rows)]
    )
    with atomic_write(path) as file:
        file.write(text.getvalue().encode(errors="replace"))
