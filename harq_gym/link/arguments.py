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
from harq_gym.link.jakes import DOPPLER_LIMITS
from harq_gym.link.modes import JOINT_MODES
from harq_gym.link.rates import checked_rates, rates_of_mcs

if TYPE_CHECKING:
    from harq_gym.traces.snr_file import Source

SNR_DB_LIMITS = (-40.0, 70.0)
MAX_LOSS_PENALTY = 1e9
DEFAULT_CSI_CORRELATION = 0.9
_LARGEST_BIAS_DB = 30.0
#: The arguments that have a meaning only under link adaptation.
_OF_ADAPTATION = (
    "csi_correlation", "doppler", "csi_delay", "csi_period", "cqi_table",
    "csi_bias_db", "csi_bias_spread_db", "harq_processes",
)  # fmt: skip
_OFDM_SYMBOLS_IN_A_SLOT = 14
_SUBCARRIERS_IN_A_RESOURCE_BLOCK = 12
BITS_PER_SYMBOL = {"gaussian": math.inf, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}

#: Whether an argument, by its name, differs from its default.
IsGiven = Callable[[str], bool]


class _Default(str):
    """A default that `is` can tell from the same word when a caller gives it."""


DEFAULT_FADING = _Default("rayleigh")


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The one definition of what a link takes. `Link` says what each means."""

    snr_db: float = None  # type: ignore[assignment]  # always a number once built
    rate: float = 4.0
    max_rounds: int = 4
    joint: str = "ts"
    fading: str = DEFAULT_FADING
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
    doppler: float | None = None
    csi_delay: int = 1
    csi_period: int = 1
    cqi_table: int | None = None
    csi_bias_db: float = 0.0
    csi_bias_spread_db: float = 0.0
    harq_processes: int = 1

    @property
    def _plays_log(self) -> bool:
        """Whether `snr_trace` is itself the channel. At a fixed rate it is always the mean."""
        has_rates = self.rates is not None or self.mcs_table is not None
        return has_rates and self.snr_trace is not None and self.fading == "none"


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
        **checked_rates(link.rate, rates, is_given("rate"), may_repeat),
        **_checked_csi(link, rates is not None),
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


def _checked_csi(link: Arguments, has_rates: bool) -> dict[str, Any]:
    """Check the arguments of the channel's memory, of the report and of the HARQ processes."""
    most = _LARGEST_BIAS_DB
    values = {
        "csi_delay": checks.integer("csi_delay", link.csi_delay, 1, 64),
        "csi_period": checks.integer("csi_period", link.csi_period, 1, 320),
        "csi_bias_db": checks.real("csi_bias_db", link.csi_bias_db, -most, most),
        "csi_bias_spread_db": checks.real("csi_bias_spread_db", link.csi_bias_spread_db, 0, most),
        "harq_processes": checks.integer("harq_processes", link.harq_processes, 1, 16),
    }
    if link.doppler is not None:
        values["doppler"] = checks.real("doppler", link.doppler, *DOPPLER_LIMITS)
    if link.cqi_table is not None:
        values["cqi_table"] = checks.integer("cqi_table", link.cqi_table, 1, 2)
    if link.csi_correlation is not None:
        values["csi_correlation"] = checks.real("csi_correlation", link.csi_correlation, 0, 0.999)
    elif has_rates and not _source_of_memory(link):
        values["csi_correlation"] = DEFAULT_CSI_CORRELATION
    return values


def _source_of_memory(link: Arguments) -> str | None:
    """Return the argument that gives the channel a memory, or None if blocks are independent."""
    if link.doppler is not None:
        return "doppler"
    if checks.real("correlation", link.correlation, 0, 0.99):
        return "correlation"
    return "snr_trace with fading='none'" if link._plays_log else None


def _checked_coding(link: Arguments) -> dict[str, Any]:
    if link.code is None:
        if link.blocklength is not None:
            raise InputError("blocklength counts the symbols of real bits: add code='ldpc'")
        for name in ("mcs_table", "redundancy", "ofdm_symbols"):
            if getattr(link, name) is not None:
                raise InputError(f"{name} says how real bits are sent: add code='ldpc'")
        return {}
    symbols = DEFAULT_BLOCKLENGTH if link.blocklength is None else link.blocklength
    values: dict[str, Any] = {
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
    measured = link.snr_file is not None
    traced = link.snr_trace is not None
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
    if link.rates:
        _check_adaptation(link, is_given)
    else:
        _check_fixed_rate(link, is_given)
    if link.code is not None:
        _check_code(link)


def _check_fixed_rate(link: Arguments, is_given: IsGiven) -> None:
    if link.joint == "none":
        raise InputError(
            "joint must be one of 'ts', 'sc', 'both' at a fixed rate: 'none' leaves only the "
            "rate to choose, as in MultiPacketHARQRate-v0"
        )
    for name in filter(is_given, _OF_ADAPTATION):
        raise InputError(
            f"{name} belongs to link adaptation: use MultiPacketHARQRate-v0, or give a Link its "
            "rates"
        )


def _check_adaptation(link: Arguments, is_given: IsGiven) -> None:
    if is_given("snr_file"):
        raise InputError(
            "snr_file cannot go with rates, since SNRs drawn in no order have no report: play "
            "them in order, with snr_trace and fading='none'"
        )
    if is_given("fading") and not link._plays_log:
        raise InputError(
            "fading cannot go with rates, whose channel is Rayleigh; only fading='none' with an "
            "snr_trace can, which plays that log as it is"
        )
    if link.doppler is not None and link.correlation:
        raise InputError("doppler cannot go with correlation: each sets the channel's memory")
    if link.doppler is not None and link._plays_log:
        raise InputError("doppler cannot go with fading='none', where the log is the channel")

    memory = _source_of_memory(link)
    if memory and link.csi_correlation is not None:
        raise InputError(
            f"csi_correlation cannot go with {memory}: on a channel with memory the report is an "
            "earlier block's SNR, and csi_delay sets its age"
        )
    for name in filter(is_given, () if memory else ("csi_delay", "csi_period")):
        raise InputError(
            f"{name} needs a channel with memory: add correlation, doppler, or snr_trace with "
            "fading='none'. Where blocks are independent, csi_correlation sets the report's quality"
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
