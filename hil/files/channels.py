"""Reading a channel matrix, antennas x clients, from .npy, MATLAB .mat or CSV."""

import re
from pathlib import Path

import numpy as np

from hil.errors import InputError, suggest
from hil.files.access import StrPath, check_readable
from hil.files.arrays import as_matrix, read_npy
from hil.files.text import Table, read_table

MAX_BYTES = 100_000_000
MAX_ROWS = 16_384
MAX_ENTRIES = 1 << 22
_NUMBER = r"(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?"
_COMPLEX = re.compile(
    rf"(?P<real>[+-]?{_NUMBER}(?=[+-]|$))?(?:(?P<sign>[+-]*)(?P<imaginary>{_NUMBER})?\*?(?P<unit>[ij]))?"
)
_INDEX_HEADERS = {"", "antenna", "antennas", "ant", "index", "element", "row", "n", "no", "#", "id"}
_SPOILT = re.compile(r"[-+(#.\d]|(nan|inf|n/a|na|null|none)\b")
_PART = re.compile(r"(?<![a-z])(?:(re|real|i)|(im|imag|imaginary|q))(?![a-z])")
Rows = list[tuple[int, list[str]]]


def _from_mat(path: Path, variable: str | None) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    try:
        listed = {
            name: shape
            for name, shape, kind in whosmat(path)
            if kind in ("double", "single", "sparse") or "int" in kind
        }
        names = [name for name in listed if name.lower() in ("h", "channels")] or [
            n for n in listed if np.prod(listed[n]) > 1
        ]
        if variable is None and len(names or listed) != 1:
            raise InputError(
                f"{path} holds the numeric variables {sorted(listed)}. Name the channels with --variable."
            )
        name = variable or next(iter(names or listed))
        if name not in listed:
            raise InputError(f"{path} has no numeric variable {name!r}. {suggest(name, listed)}")
        if np.prod(listed[name], dtype=float) > MAX_ENTRIES:
            raise InputError(
                f"{path}: {name} has shape {listed[name]}; the limit is {MAX_ENTRIES:,} entries. Trim it."
            )
        values = loadmat(path, variable_names=[name])[name]
    except InputError:
        raise
    except Exception as error:  # scipy's reader lets many kinds through
        raise InputError(
            f"{path} cannot be read ({error}). Save it from MATLAB with save(file, 'H', '-v7')."
        ) from None
    return values.toarray() if hasattr(values, "toarray") else values


def _match(cell: str) -> re.Match[str] | None:
    text = re.sub(r"[\s()']", "", cell.lower())
    match = _COMPLEX.fullmatch(text)
    return match if text else None


def _value(table: Table, line: int, column: int, cell: str) -> complex:
    try:
        if (match := _match(cell)) is None:
            raise ValueError
        if cell.startswith("(") and not match["unit"]:
            raise InputError(
                f"{table.place(line, column)}: the brackets of {cell!r} may mean a minus. Write its sign."
            )
        real, imaginary = (
            table.plain_number(part, line, column)
            for part in (match["real"] or "0", match["imaginary"] or "1")
        )
        return complex(
            float(real), (-1) ** match["sign"].count("-") * float(imaginary) if match["unit"] else 0
        )
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"{table.place(line, column)}: {cell!r} is not a finite number. Write one such as 0.5-1.2e-3i."
        ) from None


def _is_data(cells: list[str]) -> bool:
    numbers = [cell for cell in cells if _match(cell) and re.search(r"\d", cell)]
    return not cells[0].startswith(("#", "%")) and bool(numbers) and 2 * len(numbers) >= sum(map(bool, cells))


def _header(path: Path, above: Rows, width: int) -> list[str]:
    """The names of the columns, among any titles and units; nothing if they have none."""
    rows = [(line, [cell.lower() for cell in cells]) for line, cells in reversed(above)]
    for line, names in rows[:2]:
        if len(names) >= max(width, 2) and all(n in _INDEX_HEADERS or re.search(r"\d", n) for n in names):
            if len(names) > width:
                raise InputError(
                    f"{path}, line {line}: the column {names[width]!r} has no values. Fill it or remove it."
                )
            return names
    return rows[0][1] if rows and len(rows[0][1]) == width else []


def _counts(cells: list[str], start: int) -> bool:
    return all(re.sub(r"[.,]0*$", "", cell) == str(number) for number, cell in enumerate(cells, start))


def _holds_channels(path: Path, header: list[str], column: int, body: Rows) -> bool:
    """Not so for the antennas' names or numbers, or for notes."""
    cells = [row[column] for _, row in body]
    if not any(map(_match, cells)):
        return any(_SPOILT.match(cell.lower()) for cell in cells)
    if not (_counts(cells, 0) or _counts(cells, 1)):
        return True
    if header and header[column] in _INDEX_HEADERS:
        return False
    if column == 0 and len(cells) > 2:
        raise InputError(
            f"{path}: the first column counts {', '.join(cells[:3])}..., like an index. "
            "Remove it, or head it `antenna`."
        )
    return True


def _by_client(path: Path, names: list[str], values: np.ndarray) -> np.ndarray:
    """Join real and imaginary parts, and put numbered columns in order."""
    numbers = [[int(number) for number in re.findall(r"\d{1,9}", name)] for name in names]
    order = sorted(range(len(names)), key=numbers.__getitem__) if all(numbers) else list(range(len(names)))
    parts = [_PART.search(name) for name in names]
    if not all(parts):
        return values[:, order]
    real, imaginary = ([i for i in order if (part := parts[i]) and part[group]] for group in (1, 2))
    if [numbers[i] for i in real] != [numbers[i] for i in imaginary] and (
        len(real) != len(imaginary) or all(numbers)
    ):
        raise InputError(
            f"{path}: the columns {', '.join(names[:8])} do not pair up. "
            "Give each client a real and an imaginary one."
        )
    return values[:, real] + 1j * values[:, imaginary]


def _from_text(path: Path) -> np.ndarray:
    table = read_table(path, MAX_BYTES, MAX_ROWS)
    rows = [(line, cells[: max(i for i, cell in enumerate(cells) if cell) + 1]) for line, cells in table.rows]
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(
            f"{path} holds no numbers. Give one row for each antenna, and one column for each client."
        )
    # pandas numbers the columns, and leaves the cell over its index empty.
    numbered = [cell for cell in rows[first][1] if cell]
    if (
        len(rows) > first + 1
        and numbered == list(map(str, range(len(numbered))))
        and (len(numbered) > 1 or not rows[first][1][0])
    ):
        first += 1
    body = [row for row in rows[first:] if not row[1][0].startswith(("#", "%"))]
    width = len(body[0][1])
    for line, cells in body:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells, where line {body[0][0]} has {width}. "
                "Give every antenna one for each client."
            )
    if len(body) * width > MAX_ENTRIES:
        raise InputError(f"{path} has {len(body) * width:,} entries; the limit is {MAX_ENTRIES:,}. Trim it.")
    header = _header(path, rows[:first], width)
    kept = [c for c in range(width) if width == 1 or _holds_channels(path, header, c, body)]
    values = np.array([[_value(table, line, c, cells[c]) for c in kept] for line, cells in body])
    return _by_client(path, [header[c] for c in kept], values) if header and kept else values


def read_channels(path: StrPath, variable: str | None = None) -> np.ndarray:
    """The format is told by content. A vector is the channel of one client."""
    path = check_readable(path, MAX_BYTES)
    with path.open("rb") as file:
        head = file.read(6)
    if head == b"\x93NUMPY" or path.suffix.lower() == ".npy":
        values = read_npy(path)
    else:
        values = (
            _from_mat(path, variable)
            if head == b"MATLAB" or path.suffix.lower() == ".mat"
            else _from_text(path)
        )
    return as_matrix(
        values[:, None] if values.ndim == 1 else values, str(path), "antennas x clients", MAX_ENTRIES
    )
