"""Reading a two-tone sweep: LO, RF and IF power in three columns."""

import math
import re
from dataclasses import dataclass

import numpy as np

from hil.errors import InputError
from hil.files.access import StrPath
from hil.files.text import Table, read_table

MAX_BYTES = 100_000_000
MAX_ROWS = 500_000
PORTS = ("lo", "rf", "if")

_MILLIWATTS = {"w": 1e3, "mw": 1.0, "uw": 1e-3, "μw": 1e-3, "nw": 1e-6, "pw": 1e-9}
_DBM_OFFSETS = {"dbm": 0.0, "dbmw": 0.0, "dbw": 30.0}
_UNITS = _MILLIWATTS.keys() | _DBM_OFFSETS.keys()
_OTHER_UNITS = {"db", "dbc", "dbfs", "dbv", "dbuv", "dbμv", "v", "mv", "vpp", "mvpp", "vrms"}
_NOT_POWER = {"f", "freq", "frequency", "frequenz", "hz", "khz", "mhz", "ghz", "phase", "deg", "gain", "loss"}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "-inf"}
_CELL = re.compile(r"'?([+-]?\s*(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?)\s*([^\W\d]*)")


@dataclass(frozen=True, eq=False)
class Sweep:
    """Two-tone measurements of a mixer: the power at each port in dBm, one entry a point."""

    lo_dbm: np.ndarray
    rf_dbm: np.ndarray
    if_dbm: np.ndarray
    name: str = "the sweep"
    notes: tuple[str, ...] = ()


def _words(header: str) -> list[str]:
    """A header's words, with "PLO", "LOpower" and "pLoDbm" taken apart."""
    words = []
    for word in re.findall(r"[^\W\d_]+", header.lower()):
        parts = re.fullmatch(r"(?:p|pwr|power)?(lo|rf|if)(?:p|pwr|power|level|in|out)?(dbm|mw)?", word)
        words += [part for part in parts.groups() if part] if parts else [word]
    return words


def _columns(cells: list[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {port: [] for port in PORTS}
    for column, cell in enumerate(cells):
        words = set(_words(cell))
        if len(ports := words & set(PORTS)) == 1 and not words & _NOT_POWER:
            found[ports.pop()].append(column)
    return found


def _header(table: Table) -> tuple[int, list[int]]:
    """The index of the header row, and the column of each port."""
    headers = [(i, _columns(cells)) for i, (_, cells) in enumerate(table.rows[:200])]
    index, found = max(headers, key=lambda item: sum(map(bool, item[1].values())), default=(0, _columns([])))
    if missing := [port.upper() for port in PORTS if not found[port]]:
        line, cells = table.rows[index] if table.rows else (1, [])
        raise InputError(
            f"{table.path}, line {line}: no column for {' or '.join(missing)} power among {cells[:8]}. "
            "Give the columns a header such as p_lo_dbm,p_rf_dbm,p_if_dbm."
        )
    line, cells = table.rows[index]
    for port, columns in found.items():
        if len(columns) > 1:
            names = " and ".join(repr(cells[column]) for column in columns)
            raise InputError(
                f"{table.path}, line {line}: {names} could each be {port.upper()} power. Rename one."
            )
    return index, [found[port][0] for port in PORTS]


def _unit(table: Table, line: int, cells: list[str], column: int) -> str | None:
    words = _words(cells[column]) if column < len(cells) else []
    unit = next((word for word in words if word in _UNITS), None)
    if unit is None and _OTHER_UNITS.intersection(words):
        raise InputError(
            f"{table.place(line, column)}: {cells[column]!r} is not a power. Convert it to dBm or mW."
        )
    return unit


def _dbm(table: Table, line: int, column: int, cell: str, unit: str | None) -> float:
    """A cell's power; NaN where it has none."""
    text = cell.lower()
    if text in _MISSING:
        return math.nan
    match = _CELL.fullmatch(text)
    try:
        if match is None or (match[2] and match[2] not in _UNITS):
            raise ValueError
        number = table.plain_number(match[1].replace(" ", ""), line, column)
        value, unit = float(number), match[2] or unit or "dbm"
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"{table.place(line, column)}: {cell!r} is not a power. "
            "Write a number in dBm or mW, or leave it empty."
        ) from None
    if unit in _DBM_OFFSETS:
        value += _DBM_OFFSETS[unit]
    elif value < 0:
        raise InputError(
            f"{table.place(line, column)}: {cell!r} is a negative power in {unit}. Is it in dBm?"
        )
    else:
        value = 10 * math.log10(value * _MILLIWATTS[unit]) if value else math.nan
    if value > 60 or value < -400:
        raise InputError(
            f"{table.place(line, column)}: {cell!r} is {value:g} dBm, which no mixer sees. "
            "Check its unit and decimal mark, or remove the row."
        )
    return value


def read_sweep(path: StrPath) -> Sweep:
    """Read a sweep from CSV or TSV. Rows that hold no reading are left out and counted in `notes`."""
    table = read_table(path, MAX_BYTES, MAX_ROWS)
    index, columns = _header(table)
    header_line, header = table.rows[index]
    units = [_unit(table, header_line, header, column) for column in columns]
    points: list[list[float]] = []
    skipped, unitless = [], False
    for line, cells in table.rows[index + 1 :]:
        if cells[0].startswith(("#", "%", "!", "//")) and cells[0].lower() not in _MISSING:
            continue
        picked = [cells[column] if column < len(cells) else "" for column in columns]
        if cells == header or not any(_CELL.fullmatch(cell.lower()) for cell in picked):
            if not points:  # a row of units under the header
                units = [_unit(table, line, cells, c) or unit for c, unit in zip(columns, units, strict=True)]
            continue
        if cells[0].lower().rstrip(":") in ("total", "sum", "mean", "average"):
            skipped.append(line)
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"{table.path}, line {line}: {len(cells)} cells under a header of {len(header)}. If the "
                "commas are decimal marks, save the file with semicolons or tabs between the columns."
            )
        if not points:
            unitless = any(not unit and cell[-1:].isdigit() for unit, cell in zip(units, picked, strict=True))
        point = [_dbm(table, line, *cell) for cell in zip(columns, picked, units, strict=True)]
        if math.isnan(sum(point)):
            skipped.append(line)
        else:
            points.append(point)
    if not points:
        raise InputError(
            f"{table.path} has no readings under its header on line {header_line}. Add the rows."
        )
    notes = ["A column names no unit, so it was read as dBm."] if unitless else []
    if skipped:
        notes.append(f"{len(skipped)} rows without a full reading were left out, first on line {skipped[0]}.")
    lo, rf, out = np.array(points).T
    return Sweep(lo, rf, out, str(path), tuple(notes))
