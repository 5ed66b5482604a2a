"""What a column's name says: whether it holds SNRs, and in which unit."""

import re
import unicodedata
from collections.abc import Sequence

from harq_gym._runtime import InputError

_PLAIN_SNR = re.compile(r"snr([\s_,/-]*[(\[\uff08]?\s*db\s*[)\]\uff09]?)?", re.IGNORECASE)
_UNIT_ALONE = re.compile(r"[(\[]?\s*(in )?(db[mw]?|lin|linear|ratio|m?w)\s*[)\]]?", re.IGNORECASE)
_SETTING = re.compile(r"[^\W\d]+[ =:]+[-+]?[0-9.]+ ?(dBm|dBW|m?W)?\b")  # "at 23 dBm", "MCS 5"

# These are matched against `_words`.
_SNR = r"(snr|sinr|snir|\bcinr|\bes ?n ?[0o]\b|signal (to )?(interference (plus |and )?)?noise)"
_ABOUT_SNR = re.compile(
    r"\b(std|stdev|stddev|var|variance|target|thr|thresh|threshold|margin|gap|offset|delta|diff"
    r"|err|error|index|idx|id|bin|level|count|valid|flag|min|max|req|required|gain|loss)\b"
)
_DECIBELS = re.compile(r"(?<!not )(?<!not in )\b(db|decibels?)\b")
_LIN = r"lin(ear|eare|eal|éaire)?"
_LINEAR_THING = re.compile(rf"{_LIN} (array|rx|receiv|eq|mmse|zf|detect|precod|interp|fit|pol)")
_LINEAR = re.compile(
    rf"(?<!non )(?<!not )\b({_LIN}|(?<!noise )(?<!interference )ratio|w w|abs)"
    rf"(?=$| ?{_SNR}| (scale|units?|values?|ratio|power|not|avg|average|mean|[du]l|[0-9]+)\b)"
)
_SCALED = re.compile(r"\bx ?10\b|\b0 [15] db\b")
_OTHER_UNIT = re.compile(r"\b(db ?(m|w|hz)|m ?w|watts?|asu)\b")
_OTHER_QUANTITY = re.compile(
    r"cqi|rsrp|rsrq|rssi|rscp|\b(mcs|bler|ber|throughput|path ?loss|rx ?lev|[rt]x ?power"
    r"|noise (power|floor)|eb ?n ?[0o]|ec ?[in] ?[0o])[0-9]*\b"
    r"|^(t|time|time ?stamp|index|distance|speed|latitude|longitude|rnti|imsi|cell ?id)"
    r"( (s|ms|us|ns|sec|m|km))?$"
)
_SOURCE = re.compile(
    r"((serving|phys|physical|nr|lte|tx|rx|src|source|end) ?)*"
    r"((c ?)?rnti|imsi|imei|supi|ue|user|device|dev|node|station|sta|mac|link|cell|pci|nci|eci|cid"
    r"|[eg] ?(nb|node ?b)|bs|sector|gateway|gw|bssid|direction|dl ul|ul dl)"
    r" ?(id|identity|index|idx|name|number|no|eui|addr|address)?"
)
_TIME = re.compile(
    r"((sim|simulation|elapsed|rel|relative|unix|epoch|utc|gps|local|log|system|sample|rx) ?)?"
    r"(t|ts|time|time ?stamp|date ?time|date|epoch|elapsed|seconds|millis|zeit)"
    r"( (in )?(s|sec|secs|seconds|ms|us|μs|ns|utc|unix|epoch))?"
)
_PROSE = re.compile(
    r"\b(vs|versus|over|of|for|per|at|the|from|and|by|log|trace|test|results|measured"
    r"|measurements|samples|values)\b"
)


def _words(name: str) -> str:
    """The name in lower-case words: ulSINR_dBm is "ul sinr dbm"."""
    name = unicodedata.normalize("NFKC", name)
    name = re.sub(r"(?i:si?nr)|dB(m|W|Hz)?", lambda word: f" {word[0].lower()} ", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def bare(name: str) -> str:
    """Without the comment mark that NumPy and ns-3 put before a header."""
    return name.lstrip("#% ")


def mentions_snr(name: str) -> bool:
    return re.search(_SNR, _words(name)) is not None


def is_prose(word: str) -> bool:
    """Whether a word is more likely part of a title than a column's name."""
    return _PROSE.fullmatch(_words(word)) is not None


def is_unit(cell: str) -> bool:
    return _UNIT_ALONE.fullmatch(bare(cell).strip()) is not None


def is_index(name: str) -> bool:
    """What pandas, R and MATLAB call a column of row labels."""
    return re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__|index|Row", bare(name)) is not None


def is_time(name: str) -> bool:
    return _TIME.fullmatch(_words(name)) is not None


def telling_columns(names: Sequence[str], in_order: bool) -> list[int]:
    """Those that say whose SNR a row holds, and where the order counts, one that says when."""
    sources = [index for index, name in enumerate(names) if _SOURCE.fullmatch(_words(name))]
    times = [index for index, name in enumerate(names) if in_order and is_time(name)]
    return sources + sorted(times, key=lambda index: _words(names[index]) == "date")[:1]


def stated_unit(name: str) -> str | None:
    """Of "db" and "linear", the one that the name says last, as in "linear SNR in dB"."""
    words = _words(name)
    found = [(match.start(), "db") for match in _DECIBELS.finditer(words)]
    found += [(match.start(), "linear") for match in _LINEAR.finditer(words)]
    # In a phrase "linear" may describe something else, but hardly in brackets or an identifier.
    is_identifier = " " not in name.strip() and not _LINEAR_THING.search(words)
    is_bracketed = re.search(rf"[(\[]\s*{_LIN}\s*[)\],]", name, re.IGNORECASE)
    if not found and (is_bracketed or (is_identifier and mentions_linear(name))):
        return "linear"
    return max(found)[1] if found else None


def mentions_linear(text: str) -> bool:
    return re.search(rf"(?<!non )\b{_LIN}\b", _words(text)) is not None


def is_something_else(name: str) -> bool:
    words = _words(_SETTING.sub("", name) if len(name.split()) > 3 else name)
    if _SCALED.search(_words(name)) or _OTHER_UNIT.search(words):
        return True
    return not mentions_snr(name) and _OTHER_QUANTITY.search(words) is not None


def position(column: str | None) -> int | None:
    """The position that `column` stands for if no column has it as a name."""
    return int(column) if column and re.fullmatch(r"\s*[0-9]{1,9}\s*", column) else None


def exact_matches(names: Sequence[str], column: str | None) -> list[int]:
    """The columns called `column`, or without one, plainly "SNR"."""
    if column in names:
        return [index for index, name in enumerate(names) if name == column]
    wanted = _PLAIN_SNR if column is None else re.compile(re.escape(column.strip()), re.IGNORECASE)
    return [index for index, name in enumerate(names) if wanted.fullmatch(bare(name))]


def loose_matches(names: Sequence[str]) -> list[int]:
    """The columns such as "dl_snr" and "sinrLinear", but not "snr_target"."""
    return [
        index
        for index, name in enumerate(names)
        if mentions_snr(name) and not _ABOUT_SNR.search(_words(name))
    ]


def choose(names: Sequence[str], column: str | None) -> int | None:
    """The SNR's column: by name, by position, or for being the only one beside the row labels."""
    matches = exact_matches(names, column)
    if not matches and column is None:
        data = [index for index, name in enumerate(names) if not is_index(name)]
        is_lone = len(data) == 1 and "" not in names[data[0] :]  # Labels stand on the left.
        matches = loose_matches(names) or (data if is_lone else [])
    if not matches and (index := position(column)) is not None and index < len(names):
        return None if is_index(names[index]) and index == 0 else index
    return only(matches, names) if matches else None


def only(matches: Sequence[int], names: Sequence[str]) -> int:
    if len(matches) > 1:
        rivals = " and ".join(repr(names[index]) for index in matches[:10])
        raise InputError(
            f"{rivals} could each be the SNR; pass snr_column, or rename one. "
            f"The columns are {shown(names)}"
        )
    return matches[0]


def shown(names: Sequence[str]) -> list[str]:
    return [name[:40] for name in names[:200]]


def no_match(column: str | None) -> str:
    if column is None:
        return "no column is called SNR"
    counting = "" if position(column) is None else " by name, or by position counted from 0"
    return f"no column matches snr_column={column!r}{counting}"
