"""A link's arguments, and their checks: each on its own, and then which go together."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from harq_gym._runtime import InputError, checks
from harq_gym.link.codes import CODES, DEFAULT_BLOCKLENGTH
from harq_gym.link.dependencies import HOW_TO_READ, MEASUREMENTS
from harq_gym.link.fading import LAWS
from harq_gym.link.modes import JOINT_MODES
from harq_gym.link.rates import checked_adaptation, rates_of_mcs

if TYPE_CHECKING:
    from harq_gym.traces.snr_file import Source

SNR_DB_LIMITS = (-40.0, 70.0)
MAX_LOSS_PENALTY = 1e9
_OFDM_SYMBOLS_IN_A_SLOT = 14
_SUBCARRIERS_IN_A_RESOURCE_BLOCK = 12
BITS_PER_SYMBOL = {"gaussian": math.inf, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}

#: Whether an argument, by its name, differs from its default.
IsGiven = Callable[[str], bool]


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The one definition of what a link takes. `Link` says what each means."""

    snr_db: float = None  # type: ignore[assignment]  # always a number once built
    rate: float = 4.0
    max_rounds: int = 4
    joint: str = "ts"
    fading: str = "rayleigh"
    fading_shape: float | None = None
    snr_file: "Source | None" = None
    snr_column: str | int | None = None
    snr_unit: str | None = None
    snr_spread_db: float = 0.0
    snr_trace: "Source | None" = None
    trace_hold: int = 1
    trace_start: str = "first"
    modulation: str = "gaussian"
    code: str | None = None
    blocklength: int | None = None
    correlation: float = 0.0
    decoding_spread: float = 0.0
    loss_penalty: float = 0.0
    rates: tuple[float, ...] | None = None
    csi_correlation: float | None = None
    mcs_table: int | None = None
    redundancy: str | None = None
    ofdm_symbols: int | None = None


def checked_values(link: Arguments, is_given: IsGiven) -> dict[str, Any]:
    """The arguments as the link holds them."""
    values: dict[str, Any] = {}
    if link.snr_db is not None:
        values["snr_db"] = checks.real("snr_db", link.snr_db, *SNR_DB_LIMITS)
    if link.fading_shape is not None:
        values["fading_shape"] = checks.real("fading_shape", link.fading_shape, -1e9, 1e9)
    if link.snr_unit is not None:
        values["snr_unit"] = checks.choice("snr_unit", link.snr_unit, ("db", "linear"))
    for name in MEASUREMENTS:
        if isinstance(path := getattr(link, name), os.PathLike):
            values[name] = os.fspath(path)
    values |= _checked_coding(link)
    rates = link.rates
    if link.mcs_table is not None:
        rates = rates_of_mcs(values["mcs_table"], values["blocklength"], rates, is_given("rate"))
    may_repeat = link.mcs_table is not None
    return values | {
        **checked_adaptation(link.rate, rates, link.csi_correlation, is_given("rate"), may_repeat),
        "max_rounds": checks.integer("max_rounds", link.max_rounds, 1, 64),
        "joint": checks.choice("joint", link.joint, JOINT_MODES),
        "fading": checks.choice("fading", link.fading, LAWS),
        "snr_spread_db": checks.real("snr_spread_db", link.snr_spread_db, 0, 55),
        "trace_hold": checks.integer("trace_hold", link.trace_hold, 1, 10**9),
        "trace_start": checks.choice("trace_start", link.trace_start, ("first", "random")),
        "modulation": checks.choice("modulation", link.modulation, BITS_PER_SYMBOL),
        "correlation": checks.real("correlation", link.correlation, 0, 0.99),
        "decoding_spread": checks.real("decoding_spread", link.decoding_spread, 0, 4),
        "loss_penalty": checks.real("loss_penalty", link.loss_penalty, 0, MAX_LOSS_PENALTY),
    }


def _checked_coding(link: Arguments) -> dict[str, Any]:
    if link.code is None:
        if link.blocklength is not None:
            raise InputError("blocklength counts the symbols of real bits: add code='ldpc'")
        for name in ("mcs_table", "redundancy", "ofdm_symbols"):
            if getattr(link, name) is not None:
                raise InputError(f"{name} says how real bits are sent: add code='ldpc'")
        return {}
    symbols = DEFAULT_BLOCKLENGTH if link.blocklength is None else link.blocklength
    values = {
        "code": checks.choice("code", link.code, CODES),
        "blocklength": checks.integer("blocklength", symbols, 1, 10**6),
    }
    if link.mcs_table is not None:
        values["mcs_table"] = checks.integer("mcs_table", link.mcs_table, 1, 2)
    if link.redundancy is not None:
        values["redundancy"] = checks.choice("redundancy", link.redundancy, ("nr",))
    if link.ofdm_symbols is not None:
        values["ofdm_symbols"] = _checked_ofdm_symbols(link, values["blocklength"])
    return values


def _checked_ofdm_symbols(link: Arguments, blocklength: int) -> int:
    count = checks.integer("ofdm_symbols", link.ofdm_symbols, 2, _OFDM_SYMBOLS_IN_A_SLOT)
    if link.mcs_table is None:
        raise InputError("ofdm_symbols sizes the transport blocks of an MCS table: add mcs_table")
    if blocklength % count or blocklength < count * _SUBCARRIERS_IN_A_RESOURCE_BLOCK:
        raise InputError(
            f"blocklength must be ofdm_symbols={count} times a whole number of subcarriers, "
            f"{_SUBCARRIERS_IN_A_RESOURCE_BLOCK} at least; got {blocklength}"
        )
    return count


def check_combinations(link: Arguments, is_given: IsGiven) -> None:
    measured, traced = link.snr_file is not None, link.snr_trace is not None
    if link.correlation and (link.fading != "rayleigh" or measured):
        raise InputError(
            "correlation needs fading='rayleigh' and no snr_file: it moves a complex Gaussian "
            "gain, which only Rayleigh fading has here"
        )
    if measured and (link.fading != "rayleigh" or link.fading_shape is not None):
        raise InputError("snr_file is itself the fading law: leave out fading and fading_shape")
    if traced and (measured or link.snr_spread_db):
        raise InputError("snr_trace cannot go with snr_file or snr_spread_db: leave one out")
    for name in ("trace_hold", "trace_start"):
        if is_given(name) and not traced:
            raise InputError(f"{name} says how snr_trace is played, so it needs that")
    for name in sorted(HOW_TO_READ):
        if is_given(name) and not (measured or traced):
            raise InputError(f"{name} describes a file, so it needs snr_file or snr_trace")
    _check_adaptation(link, is_given)
    if link.code is not None:
        _check_code(link)


def _check_adaptation(link: Arguments, is_given: IsGiven) -> None:
    if not link.rates and link.joint == "none":
        raise InputError(
            "joint must be one of 'ts', 'sc', 'both' at a fixed rate: 'none' leaves only the "
            "rate to choose, as in MultiPacketHARQRate-v0"
        )
    for name in ("fading", "snr_file", "correlation") if link.rates else ():
        if is_given(name):
            raise InputError(
                f"{name} cannot go with rates: reports are made for independent Rayleigh "
                "blocks, so leave it out"
            )


def _check_code(link: Arguments) -> None:
    if link.rates and not link.mcs_table:
        raise InputError("code cannot go with rates: give mcs_table=1 or 2 in their place")
    if link.joint not in ("ts", "none"):
        raise InputError(
            f"joint must be 'ts' with code={link.code!r}, got {link.joint!r}: superposition "
            "is not built on real bits"
        )
    if link.decoding_spread:
        raise InputError("decoding_spread stands in for a real decoder: leave it or code out")
    if link.mcs_table and link.modulation != "gaussian":
        raise InputError("modulation cannot go with mcs_table, whose every index has its own")
    if not link.mcs_table and link.modulation == "gaussian":
        names = ", ".join(repr(name) for name in BITS_PER_SYMBOL if name != "gaussian")
        raise InputError(f"modulation must be one of {names} with code={link.code!r}")
    CODES[str(link.code)](link)  # which knows its own limits
