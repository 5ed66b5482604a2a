"""What a column's name says: whether it holds SNRs, in which unit, and what else it holds.

Every pattern here is matched against the name's `words`.
"""

import re
import unicodedata
from collections.abc import Sequence

from harq_gym._runtime import InputError

SNR = r"(snr|sinr|snir|\bcinr|\bes ?n ?[0o]\b|signal (to )?(interference (plus |and )?)?noise)"
LINEAR = r"(?<!non )(?<!not )\blin(ear|eare|eal|éaire)?\b"
PROSE = (
    r"\b(vs|versus|over|of|for|at|in(?! db)|the|from|and|by"
    r"|log|trace|test|results|measured|\d+ db)\b"
)
UNIT = r"(in )?(db|dbm|lin|linear|ratio)"
SNR_NAME = rf"(\w+ )?{SNR}( {UNIT})?"  # such as "DL SINR (dB)"
_ABOUT_SNR = (
    r"\b(std|stdev|stddev|var|variance|target|thr|thresh|threshold|margin|gap|offset|delta|diff"
    r"|err|error|index|idx|id|bin|level|count|valid|flag|min|max|req|required|gain|loss)\b"
)
# In "linear receiver SNR" the word describes something else.
_LINEAR_UNIT = (
    rf"({LINEAR}|(?<!noise )(?<!interference )\bratio|\bw w|\babs)"
    rf"(?=$| ?{SNR}| (scale|units?|values?|ratio|power|not|avg|average|mean|est|[du]l|[0-9]+)\b)"
)
_DB_UNIT = r"(?<!not )(?<!not in )(?<![0-9] )\b(db|decibels?)\b"
_OTHER_UNIT = r"\bx ?10\b|\b0 [15] db\b|(?<![0-9] )\b(db ?(m|w|hz)|m ?w|watts?|asu)\b"
OTHER_QUANTITY = (
    r"cqi|rsrp|rsrq|rssi|rscp|\b(mcs|bler|ber|throughput|path ?loss|rx ?lev|[rt]x ?power"
    r"|noise (power|floor)|eb ?n ?[0o]|ec ?[in] ?[0o])[0-9]*\b"
    r"|^(t|time|time ?stamp|index|distance|speed|latitude|longitude|rnti|imsi|cell ?id)"
    r"( (s|ms|us|ns|sec|m|km))?$"
)

_WHOSE = r"((serving|phys|physical|raw|nr|lte|tx|rx|src|source|end) ?)*"
_ID = r" ?(id|identity|index|idx|name|number|no|eui|addr|address)?"
USER = rf"{_WHOSE}(imsi|imei|supi|ue|user|device|dev|terminal|phone|sta|mac|link){_ID}"
USER_IN_CELL = rf"{_WHOSE}((c ?)?rnti|node|station){_ID}"  # A handover may change these.
CELL = rf"{_WHOSE}(cell|pci|nci|eci|cid|[eg] ?(nb|node ?b)|bs|sector|gateway|gw|bssid){_ID}"
KIND = r"direction|dl ul|ul dl|units?|metric|kpi"
TIME = (
    r"((sim|simulation|elapsed|rel|relative|unix|epoch|utc|gps|local|log|system|sample|rx) ?)?"
    r"(t|ts|time|time ?stamp|date ?time|date|epoch|elapsed|seconds|millis|zeit)"
    r"( (in )?(s|sec|secs|seconds|ms|us|μs|ns|utc|unix|epoch))?"
)
TELLING = f"{USER}|{USER_IN_CELL}|{CELL}|{KIND}|{TIME}"


def words(name: str) -> str:
    """Return the name in lower-case words: ulSINR_dBm is "ul sinr dbm"."""
    name = unicodedata.normalize("NFKC", name)
    name = re.sub(r"(?i:si?nr)|dB(m|W|Hz)?", lambda word: f" {word[0].lower()} ", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def mentions(pattern: str, name: str) -> bool:
    return re.search(pattern, words(name)) is not None


def is_called(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, words(name)) is not None


def stated_unit(name: str) -> str | None:
    """Return "db" or "linear", whichever the name says last, as in "linear SNR in dB"."""
    found = [(match.start(), "db") for match in re.finditer(_DB_UNIT, words(name))]
    found += [(match.start(), "linear") for match in re.finditer(_LINEAR_UNIT, words(name))]
    return max(found)[1] if found else None


def is_something_else(name: str) -> bool:
    is_other_quantity = mentions(OTHER_QUANTITY, name) and not mentions(SNR, name)
    return is_other_quantity or mentions(_OTHER_UNIT, name)


def claiming(names: Sequence[str], column: str | None) -> list[str]:
    """Return the names that have the best claim to be the SNR's."""
    if column is not None:
        alike = [name for name in names if name.lower() == column.lstrip("#% ").strip().lower()]
        return [name for name in names if name == column] or alike
    plain = [name for name in names if is_called("snr( db)?", name)]
    mentioning = [name for name in names if mentions(SNR, name)]
    return plain or [name for name in mentioning if not mentions(_ABOUT_SNR, name)]


def choose(names: list[str], column: str | None) -> int:
    """Return the SNR's column: by name, by position, or as the only one beside row labels."""
    shown = f"The columns are {[name[:40] for name in names[:200]]}"
    matches = claiming(names, column)
    if len(matches) > 1:
        rivals = " and ".join(map(repr, matches[:10]))
        raise InputError(f"{rivals} could each be the SNR; pass snr_column, or rename one. {shown}")
    if matches:
        return names.index(matches[0])
    data = [name for name in names if not is_called(r"|unnamed \d+|index( level \d+)?|row", name)]
    if column is None and (len(names) == 1 or (len(data) == 1 and names[-1])):
        return names.index((data or names)[0])
    is_row_labels = column == "0" and not names[0] and any(names)
    if column and column.isdecimal() and int(column) < len(names) and not is_row_labels:
        return int(column)
    cause = "is called SNR" if column is None else f"matches snr_column={column!r}"
    raise InputError(
        f"no column {cause}; add a header row, or set snr_column to a name or to a position, "
        f"counted from 0. {shown if any(names) else f'There are {len(names)} columns'}"
    )
