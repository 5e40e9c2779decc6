"""Text and tables as people, Windows and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from hil.errors import InputError
from hil.files.access import StrPath, check_readable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DASHES = dict.fromkeys([0x2010, 0x2011, 0x2012, 0x2013, 0x2014, 0x2212], "-")
_INVISIBLE = dict.fromkeys([0x200B, 0x200E, 0x200F, 0xFEFF, 0x1A], None)


def read_text(path: StrPath, limit_bytes: int) -> str:
    """A file's text with plain newlines, whatever its encoding."""
    raw = check_readable(path, limit_bytes).read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text. Save the sheet as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    head = raw[:2000]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Numbers and our names are ASCII in every legacy code page, so which one it is does not matter.
        text = raw.decode("cp1252", errors="replace")
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as text, in UTF-8.")
    return text.translate(_INVISIBLE).replace("\r\n", "\n").replace("\r", "\n")


@dataclass(frozen=True)
class Table:
    """The rows of a file that are not blank, each with its line number."""

    path: Path
    separator: str
    rows: list[tuple[int, list[str]]]
    has_points: bool
    """Whether numbers in the file use a decimal point."""

    def place(self, line: int, column: int) -> str:
        return f"{self.path}, line {line}, column {column + 1}"

    def plain_number(self, text: str, line: int, column: int) -> str:
        """`text` with a decimal point for its decimal mark, and no grouping of digits."""
        if "," not in text:
            return text
        if "." in text:
            grouping = "," if text.rindex(".") > text.rindex(",") else "."
            return text.replace(grouping, "").replace(",", ".")
        if self.has_points and re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
            raise InputError(
                f"{self.place(line, column)}: {text!r} could be {text.replace(',', '.')} or "
                f"{text.replace(',', '')}, as other cells use a decimal point. "
                "Use one decimal mark throughout."
            )
        return text.replace(",", ".")


def _separator(lines: list[str]) -> str:
    """The separator of most data lines. A comma comes last but for spaces: it may be the decimal mark."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines if re.search(r"\d", line)]
    for candidate in "\t;|":
        if sum(candidate in line for line in sample) * 2 > len(sample):
            return candidate
    spaced = sum(bool(re.search(r"[\dij)] +\(?[-+]?\.?\d", line)) and ", " not in line for line in sample)
    commas = Counter("," in line and "." in line for line in sample)
    if spaced * 2 > len(sample) and commas[True] * 2 <= len(sample):
        return " "
    return ","


def read_table(path: StrPath, limit_bytes: int, limit_rows: int) -> Table:
    """Split a file into trimmed cells, finding its separator."""
    text = read_text(path, limit_bytes)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_DASHES)
    if text.count("\n") > 2 * limit_rows + 1000:
        raise InputError(
            f"{path} has {text.count(chr(10)):,} lines; the limit is {limit_rows:,} rows. Trim it."
        )
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE)
    separator = declared[1] if declared else _separator(lines[:: max(1, len(lines) // 300)])
    rows = []
    if separator == " ":
        for number, line in enumerate(lines, 1):
            # A unit or a signed imaginary part belongs to the cell before it.
            line = re.sub(r" +(?=[\[(]?(?:dBm|[munpμ]?W)\b)", "", line, flags=re.IGNORECASE)
            rows.append((number, re.sub(r" ([+-]) +", r"\1", line).replace('"', "").split()))
    else:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(
                f"{path}, line {reader.line_num}: {error}. Look for an unclosed quote."
            ) from None
    rows = [row for row in rows[bool(declared) :] if any(row[1])]
    if len(rows) > limit_rows + 100:
        raise InputError(f"{path} has {len(rows):,} rows; the limit is {limit_rows:,}. Trim it.")
    has_points = any(re.fullmatch(r"[+-]?\d*\.\d+\D*", cell) for _, cells in rows[-300:] for cell in cells)
    return Table(Path(path), separator, rows, has_points)
