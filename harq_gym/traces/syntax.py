"""How text tables spell numbers, missing values, comments and rows."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

MISSING_MARKS = (
    *("", "-", "--", "na", "n/a", "#n/a", "<na>", "<missing>"),
    *("nan", "-nan", "-nan(ind)", "null", "none"),
)
DASHES = "\u2212\u2013\u2014"
NUMBER = rf"[-+{DASHES}]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?"
PADDING = ' \t\xa0\u202f\ufeff\x1a",'
BLANK = " \t,;\x1a"
SPACES = " "  # As a delimiter: any run of spaces and tabs.

# Wider than a number, so that a mistyped first value is reported and not taken for a title.
_MEANT_AS_VALUE = re.compile(
    r"[^\w#]*(\d(?!.*\s[^\W\d]{3})|inf(inity)?\W*$)"  # "12x" or "-inf", but not "2024 drive test"
    r"|#\S+[!?]$"  # "#div/0!"
    r"|\S+ -?\d+[.,]\d+$"  # "about 12.5"
)
# A spreadsheet's "#N/A" and "#DIV/0!" are cells.
_COMMENT = re.compile(r'[ \t\ufeff]*("?%|"#\s|#(?!N/?[AV]\b|[A-Z/0]+[!?]|##+\s*$))', re.IGNORECASE)
_DATE_AND_TIME = re.compile(r"(?<=\d[-/.]\d\d) (?=\d\d?:\d\d)|(?<=[-/.]\d{4}) (?=\d\d?:\d\d)")
_NUMBER = re.compile(NUMBER)


class Layout(NamedTuple):
    delimiter: str
    header_lines: int  # Titles included.
    snr_index: int
    names: list[str]  # One for each column, empty where it has none.
    widest_row: int  # More than there are names where the rows end in a delimiter.
    unit: str = ""  # From a row of units under the header.
    notes: tuple[str, ...] = ()

    def is_row(self, line: str) -> bool:
        """Whether a line has a cell for each column, and a number for the SNR."""
        cells = split(line, self.delimiter)
        return len(cells) == len(self.names) and is_number(cells[self.snr_index])


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip(PADDING + ";")) is not None


def is_number_or_missing(cell: str) -> bool:
    plain = re.sub(f"[{DASHES}]", "-", cell.strip(PADDING)).lower()
    return plain in MISSING_MARKS or plain.lstrip("+-") == "inf" or is_number(cell)


def is_meant_as_value(line: str) -> bool:
    cell = re.sub(f"[{DASHES}]", "-", line.strip(PADDING + ";")).lower()
    return bool(cell) and (cell in MISSING_MARKS or _MEANT_AS_VALUE.match(cell) is not None)


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_ruler(line: str) -> bool:
    return re.fullmatch(r"[-=+|\s]*(---|===)[-=+|\s]*", line[:500]) is not None


def is_filled(line: str) -> bool:
    return bool(line.strip(PADDING + ";"))


def without_comments(lines: Sequence[str]) -> list[str]:
    """Each comment becomes an empty line, so that the others keep their numbers."""
    return ["" if is_comment(line) else line for line in lines]


def one_word_per_cell(text: str) -> str:
    """Space-separated text without closing comments, or spaces within quotes and timestamps."""
    if '"' in text:
        text = re.sub(r'"[^"\n]*"', lambda quoted: re.sub(r"\s", "\xa0", quoted[0]), text)
    if "#" in text or "%" in text:
        text = re.sub(r"(?<=\S)[ \t]+[#%] .*", "", text)
    return _DATE_AND_TIME.sub("T", text) if ":" in text else text


def rows(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, trimmed, with the number of the line it ends on."""
    if delimiter == SPACES:
        for number, line in enumerate(lines, 1):
            if words := re.findall(r"[^ \t\x1a]+", one_word_per_cell(line)):
                yield number, [word.strip('"').replace("\xa0", " ") for word in words]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield reader.line_num, cells


def split(line: str, delimiter: str) -> list[str]:
    return next((row for _, row in rows([line], delimiter)), [])
