"""`Link`: the checked arguments of a link, and the parts that they choose."""

import dataclasses
import hashlib
import math
import os
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from harq_gym._runtime import Array, InputError, Record, Stored, checks
from harq_gym.link.allocation import Allocation
from harq_gym.link.arguments import (
    BITS_PER_SYMBOL,
    DEFAULT_CSI_CORRELATION,
    DEFAULT_FADING,
    SNR_DB_LIMITS,
    Arguments,
    check_combinations,
    checked_values,
)
from harq_gym.link.channel import Channel, GaussMarkov, Independent, Recorded
from harq_gym.link.codes import CODES
from harq_gym.link.cqi import Cqi
from harq_gym.link.dependencies import HOW_TO_READ, MEASUREMENTS, outdated_by
from harq_gym.link.fading import BUILT_IN_LAWS, LAWS, Law, Measured, Rayleigh, Tabulated
from harq_gym.link.jakes import Jakes
from harq_gym.link.mcs import most_bits_per_symbol
from harq_gym.link.mean_snr import Spread, Steady, Trace, fades_like_rayleigh
from harq_gym.link.rates import DEFAULT_RATES
from harq_gym.link.report import Delayed, Outdated, Report

if TYPE_CHECKING:  # these load numba, so they wait until a link is first used
    from harq_gym.link.decoder import Decoder
    from harq_gym.link.parts import Parts

DEFAULT_SNR_DB = 16.0

_READING = MEASUREMENTS | HOW_TO_READ
_CODING = {"code", "rate", "blocklength", "modulation", "mcs_table"}


@dataclass(frozen=True, kw_only=True)
class Link(Arguments, Stored):
    """A block-fading link with multi-packet HARQ. `gym.make` takes the same arguments.

    Args:
        snr_db: Mean SNR, -40 to 70. By default 16, or the mean of `snr_file` or `snr_trace`.
        rate: R, bits per channel use in one packet, 0.01 to 16.
        max_rounds: K, the most blocks one packet may use, 1 to 64.
        joint: How two packets may share a block: "ts" (time), "sc" (power) or "both".
        fading: "rayleigh", "nakagami", "rician", "none", or a name given to `register_fading`.
        fading_shape: Nakagami's m, or the linear Rician K-factor.
        snr_file: Measured SNRs to draw from, in place of `fading`: a file, or an array, list or
            pandas Series, of which the link keeps a copy.
        snr_column: The column of that file or of `snr_trace`, where its name does not give it away.
        snr_unit: "db" or "linear", where its header does not say.
        snr_spread_db: Each episode's mean SNR is uniform on `snr_db` plus or minus this.
        snr_trace: SNRs, given in the same ways, that the mean follows in order, under `fading`.
            With `fading="none"`, each is one block's SNR. A log that already fades needs `fading`.
        trace_hold: The blocks for which each of its values holds.
        trace_start: Where a seeded reset starts it: at its "first" value, or at a "random" block.
        modulation: "gaussian", "qpsk", "16qam", "64qam" or "256qam".
        code: "ldpc" sends real bits in the 5G NR LDPC code. It needs a QAM and time sharing.
        blocklength: The QAM symbols in a block, with a `code`. By default 264.
        correlation: Correlation of the Rayleigh gain from one block to the next, 0 to 0.99.
        decoding_spread: The standard deviation of each packet's hidden threshold, 0 to 4 bits.
        loss_penalty: Taken from the reward for each lost packet.
        rates: For link adaptation, in place of `rate`: up to 128 rates, of which each action picks
            one. `joint` may then be "none", which leaves the rate as the only choice.
        csi_correlation: With `rates` on independent blocks, the correlation between the reported
            gain and the true one, 0 to 0.999. By default 0.9.
        mcs_table: With a `code`, 1 or 2: each action picks an index of that table of TS 38.214. It
            takes the place of `modulation` and of `rates`, which then hold each index's payload.
        redundancy: With a `code`, "nr" starts transmissions at the standard's redundancy versions
            0, 2, 3, 1. By default they start where the receiver is missing most.
        ofdm_symbols: With `mcs_table`, a block is an NR slot with so many OFDM symbols of data, 2
            to 14. Shares are then whole symbols, and a new transport block is sized for its share.
            A shared slot has one symbol less, which carries the second packet's reference signal.
        doppler: With `rates`, Jakes fading with this largest Doppler shift, in cycles a block, from
            1e-5 to 0.5. It cannot go with `correlation`.
        csi_delay: With `rates` on a channel with memory, the report's age in blocks, 1 to 64.
        csi_period: On such a channel, the blocks from one report to the next, 1 to 320.
        cqi_table: With `rates`, 1 or 2: round the report down to a CQI of that table of TS 38.214.
            On real bits it is the highest CQI whose MCS fails at most 10% of its blocks.
        csi_bias_db: With `rates`, an error that is added to every report, -30 to 30.
        csi_bias_spread_db: Each episode's bias is uniform on `csi_bias_db` plus or minus this.
        harq_processes: With `rates`, how many HARQ processes take turns at the blocks, 1 to 16.

    Example:
        >>> link = harq_gym.Link(snr_db=10, modulation="16qam")
        >>> print(link.replace(rate=2).rate)
        2.0
    """

    _law: Law = field(init=False, repr=False, compare=False)
    _trace_db: Array | None = field(init=False, repr=False, compare=False, default=None)
    _trace_mean_db: float = field(init=False, repr=False, compare=False, default=0.0)
    # Solutions are cached by link, and one path may hold different measurements over time.
    _measurements_digest: str = field(init=False, repr=False, default="")
    _handed_in: tuple[tuple[str, Any], ...] = field(init=False, repr=False, default=())
    # Which half of its log the link plays, or None for all of it. See `for_fitting`.
    _half_of_log: int | None = field(init=False, repr=False, default=None)

    def __post_init__(self) -> None:
        has_default_fading = self.fading is DEFAULT_FADING
        self._check()
        self._read_measurements()
        self._choose_law()
        self._settle_snr_db()
        self._warn_about_code(stacklevel=4)
        if has_default_fading:
            self._refuse_to_fade_twice()

    def __repr__(self) -> str:
        """Show the arguments, and any parts that replace those which the arguments would choose."""
        parts = ", ".join(f"{name}={part!r}" for name, part in self._handed_in)
        return super().__repr__() + (f".with_parts({parts})" if parts else "")

    def replace(self, **changes: Any) -> "Link":
        """Return a copy of this link with some arguments changed.

        Arguments that do not fit the new values go back to their defaults, with a warning. For
        example, a new `snr_file` resets `fading`, which cannot go with a file, and `snr_column`,
        which described the old file. A file is read again only if it must be.
        """
        if unknown := changes.keys() - set(LINK_ARGUMENTS):
            raise TypeError(f"Link got an unexpected keyword argument {min(unknown)!r}")
        changed = {name for name in changes if _differs(changes[name], getattr(self, name))}
        chosen = {name for name in changed if _differs(changes[name], _DEFAULTS[name])}
        if "fading" in changes and self.snr_file is not None:  # whose fading is only a default
            chosen.add("fading")
        follows = bool(self.mcs_table) or self.rates == DEFAULT_RATES
        usual = _DEFAULTS | {"rates": self.rates if follows else None}
        has_usual_report = self.csi_correlation == DEFAULT_CSI_CORRELATION
        usual["csi_correlation"] = self.csi_correlation if has_usual_report else None
        lost = outdated_by(
            changed,
            chosen,
            lambda name: name not in changes and _differs(getattr(self, name), usual[name]),
        )
        link = self._copy_with(**changes, **{name: _DEFAULTS[name] for name in lost})
        if follows and "rates" not in changes:  # from the table, or for want of one
            link._set(rates=None if link.mcs_table else DEFAULT_RATES)
        if has_usual_report and "csi_correlation" not in changes:
            link._set(csi_correlation=None)  # it comes back unless the channel has gained a memory
        link._check()

        touched = changes.keys() | lost
        if touched & _READING:
            link._read_measurements()
        if touched & _READING and link._is_measured and "snr_db" not in changes:
            if self.snr_db == (self._own_mean_db() if self._is_measured else DEFAULT_SNR_DB):
                link._set(snr_db=None)
            elif changed & _READING:  # the shift was meant for other values
                link._set(snr_db=None)
                lost.add("snr_db")
        if touched & {"fading", "fading_shape", "snr_file"}:
            link._choose_law()
        link._settle_snr_db()
        if changed & _CODING:
            link._warn_about_code(stacklevel=3)
        if changed & _READING and "fading" not in changes and link.fading == DEFAULT_FADING:
            link._refuse_to_fade_twice()
        if lost and chosen:
            old = ", ".join(f"{name}={getattr(self, name)!r}" for name in sorted(lost))
            warnings.warn(
                f"not carried over to the new {' and '.join(sorted(chosen))}: {old}", stacklevel=2
            )
        return link

    def with_parts(self, **parts: Any) -> "Link":
        """Return a copy of this link that uses the given objects as its parts.

        The parts are `fading`, `channel`, `mean`, `input`, `decoder` and, with `rates`, `report`.
        With a `cqi_table`, `cqi` takes another link's `parts.cqi`. Each replaces the one that the
        link's arguments would choose. Solutions are cached by link, so a part must be hashable and
        must never change.
        """
        from harq_gym.link.parts import Parts

        for name in parts:
            checks.choice("a part", name, Parts._fields)
        if "report" in parts and not (self.rates and isinstance(parts["report"], Report)):
            raise InputError("report must be a harq_gym.Report, and needs a link with rates")
        if "cqi" in parts and not (self.cqi_table and isinstance(parts["cqi"], Cqi)):
            raise InputError("cqi must be another link's parts.cqi, and needs a cqi_table")
        if "decoder" in parts and self.rates and not hasattr(parts["decoder"], "receiver"):
            raise InputError("with rates, decoder needs a receiver: survival knows only one rate")
        link = self._copy_with(_handed_in=tuple(sorted((self.own_parts | parts).items())))
        link.parts  # noqa: B018  (refuses parts that do not go together)
        return link

    def steady_at(self, snr_db: float) -> "Link":
        """Return a copy of this link whose mean SNR stays at `snr_db`."""
        link = self._copy_with(snr_spread_db=0.0)
        if self.snr_trace is not None and not self._plays_log:
            link._set(snr_trace=None, trace_hold=1, trace_start="first")
            link._set(snr_column=None, snr_unit=None)
            link._set(_trace_db=None, _measurements_digest="")
        return link.replace(snr_db=snr_db)

    def for_fitting(self) -> "Link":
        """Return the link on which policies are fitted and tuned.

        If the channel is a log, that link plays its first half. Any other channel has fresh
        blocks for every seed, so the link is returned as it is.
        """
        return self._copy_with(_half_of_log=0) if self._plays_log else self

    def for_scoring(self) -> "Link":
        """Return the link on which fitted policies are compared: on a log, its second half."""
        return self._copy_with(_half_of_log=1) if self._plays_log else self

    @cached_property
    def parts(self) -> "Parts":
        from harq_gym.link.modulation import input_with
        from harq_gym.link.parts import Parts

        given = self.own_parts
        fading = given.get("fading") or self._law
        table = self.mcs_table
        bits = most_bits_per_symbol(table) if table else BITS_PER_SYMBOL[self.modulation]
        channel = given.get("channel") or self._choose_channel(fading)
        decoder = given.get("decoder") or self._choose_decoder()
        return Parts(
            fading=fading,
            channel=channel,
            mean=given.get("mean") or self._choose_mean(),
            input=given.get("input") or input_with(bits),
            decoder=decoder,
            report=given.get("report") or self._choose_report(channel),
            cqi=given.get("cqi") or self._choose_cqi(decoder),
        )

    def snr_of_report(self, report: Array) -> Array:
        """Return the linear SNR that each report stands for.

        That is the report itself, except for a CQI on real bits. It is shown as the SNR that an
        ideal code would need, and stands for the lowest SNR at which the receiver reports it.
        """
        cqi = self.parts.cqi
        return cqi.snr_of(report) if cqi else report

    @property
    def own_parts(self) -> dict[str, Any]:
        """The parts that were given to `with_parts`, by name."""
        return dict(self._handed_in)

    @property
    def offered_rates(self) -> tuple[float, ...]:
        """The rates that an action can choose from. At a fixed rate, that is the only one."""
        return self.rates or (self.rate,)

    @property
    def max_rate(self) -> float:
        """The most that a packet carries. It bounds the throughput, and scales every tolerance."""
        return max(self.offered_rates)

    @cached_property
    def allocation(self) -> Allocation | None:
        """How transport blocks are sized, or None if there is no `mcs_table`."""
        if self.mcs_table is None or self.blocklength is None:
            return None
        return Allocation(self.mcs_table, self.blocklength, self.ofdm_symbols)

    @cached_property
    def packet_rates(self) -> tuple[float, ...]:
        """Each rate that a packet can have. Only with `ofdm_symbols` are they more than `rates`."""
        if self.allocation:
            return tuple(self.allocation.rates.tolist())
        return self.offered_rates

    @property
    def can_share(self) -> bool:
        """Whether a block can ever hold two packets."""
        return self.joint != "none" and self.max_rounds > 1

    @property
    def identity(self) -> dict[str, Any]:
        """The arguments, with a file known by its values. Equal for links that behave alike."""
        known = {name: getattr(self, name) for name in LINK_ARGUMENTS if name not in HOW_TO_READ}
        files = [name for name in ("snr_file", "snr_trace") if known[name] is not None]
        return known | dict.fromkeys(files, self._measurements_digest[:12])

    @property
    def fingerprint(self) -> list[Any] | None:
        """JSON values that fix the link in any process. None if it runs a user's own code."""
        if self._handed_in or self.fading not in BUILT_IN_LAWS:
            return None
        return [self.identity, self._measurements_digest, self._half_of_log]

    @cached_property
    def ergodic_capacity(self) -> float:
        """E[C(snr)], to 1e-4 bits per channel use.

        No scheme passes it, but for two superposed constellations, which form a larger one.
        """
        from harq_gym.link.modulation import capacities

        snr = np.exp2(np.linspace(0, 40, 2**18)) - 1
        middle = np.concatenate([[0], (snr[1:] + snr[:-1]) / 2])
        carried = capacities(middle, self.parts.input.curve)
        means, weights = self.parts.mean.distribution
        # Capacity bends so gently that two means a decibel tell it to 1e-5 by a spline.
        nodes = np.linspace(means[0], means[-1], int(2 * np.ptp(means)) + 4)
        nodes = means if len(means) <= len(nodes) else nodes
        gains = 10 ** ((nodes - self.snr_db) / 10)
        at_nodes = [np.diff(self.parts.channel.cdf(snr / g), prepend=0) @ carried for g in gains]
        if nodes is means:
            return float(weights @ at_nodes)
        from scipy.interpolate import CubicSpline

        return float(weights @ CubicSpline(nodes, at_nodes)(means))

    def _choose_channel(self, fading: Law) -> Channel:
        # Subtracting in dB leaves measured values exactly as they are when snr_db is their mean.
        scale = 10 ** ((self.snr_db - _decibels(fading.mean())) / 10)
        if self._plays_log:
            return Recorded(self._trace())
        if self.doppler:
            return Jakes(self.doppler, scale)
        if self.correlation:
            return GaussMarkov(self.correlation, scale)
        return Independent(fading, scale)

    def _choose_report(self, channel: Channel) -> Report | None:
        if not self.rates:
            return None
        if channel.has_memory:
            return Delayed(self.csi_delay, self.csi_period)
        is_rayleigh = type(channel) is Independent and type(channel.law) is Rayleigh
        if not is_rayleigh or self.csi_correlation is None:
            raise InputError(
                "this channel has no memory, so give with_parts a report too: the link can make "
                "one only for its own Rayleigh blocks, by csi_correlation"
            )
        return Outdated(self.csi_correlation)

    def _choose_cqi(self, decoder: "Decoder") -> Cqi | None:
        return Cqi.of(self.cqi_table, decoder) if self.cqi_table else None

    def _choose_mean(self) -> Steady:
        if self._trace_db is not None and not self._plays_log:
            return self._trace()
        if self.snr_spread_db:
            return Spread(self.snr_db, self.snr_spread_db)
        return Steady(self.snr_db)

    def _trace(self) -> Trace:
        values_db = self._trace_db
        assert values_db is not None
        if self._half_of_log is not None and len(values_db) > 1:
            values_db = np.array_split(values_db, 2)[self._half_of_log]
        shift_db = self.snr_db - self._trace_mean_db
        starts_at_random = self.trace_start == "random"
        return Trace(self.snr_db, values_db, shift_db, self.trace_hold, starts_at_random)

    def _choose_decoder(self) -> "Decoder":
        if self.code is not None:
            return CODES[self.code](self)
        from harq_gym.link.decoder import Sharp, Soft

        R = self.max_rate
        return Soft(R, self.decoding_spread) if self.decoding_spread else Sharp(R)

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _copy_with(self, **changes: Any) -> "Link":
        link = object.__new__(Link)
        link._set(**{item.name: getattr(self, item.name) for item in dataclasses.fields(self)})
        link._set(**changes)
        return link

    def _warn_about_code(self, stacklevel: int) -> None:
        if self.code and (caveat := getattr(self._choose_decoder(), "caveat", None)):
            warnings.warn(caveat, stacklevel=stacklevel)

    def _refuse_to_fade_twice(self) -> None:
        if self._trace_db is not None and fades_like_rayleigh(self._trace_db):
            raise InputError(
                "snr_trace already has the deep fades of a per-slot log, and Rayleigh fading would "
                "be put on top of them; add fading='none' to play the log as it is, or "
                "fading='rayleigh' if its values are means"
            )

    def _check(self) -> None:
        def is_given(name: str) -> bool:
            value = getattr(self, name)
            return _differs(value, _DEFAULTS[name]) and not (name == "rate" and value is None)

        self._set(**checked_values(self, is_given))
        check_combinations(self, is_given)

    @property
    def _is_measured(self) -> bool:
        return self.snr_file is not None or self.snr_trace is not None

    def _read_measurements(self) -> None:
        self._set(_trace_db=None, _measurements_digest="")
        if not self._is_measured:
            return
        from harq_gym.traces import read_snr_file, read_snr_series

        if self.snr_file is not None:
            self._hold_measured(*read_snr_file(self.snr_file, self.snr_column, self.snr_unit))
        elif self.snr_trace is not None:
            values = read_snr_series(self.snr_trace, self.snr_column, self.snr_unit, "snr_trace")
            self._hold_trace(values)
        self._hold_arrays()

    def _hold_arrays(self) -> None:
        for name in MEASUREMENTS:
            if not isinstance(given := getattr(self, name), str | None):
                from harq_gym.traces.snr_file import as_held

                held, unit = as_held(given)
                self._set(**{name: held}, snr_unit=self.snr_unit or unit)

    def _hold_measured(self, values_db: Array, counts: Array) -> None:
        self._set(_law=Measured(values_db, counts), _measurements_digest=_digest(values_db, counts))

    def _hold_trace(self, values_db: Array) -> None:
        self._set(_trace_db=values_db, _measurements_digest=_digest(values_db))
        self._set(_trace_mean_db=_decibels(float(np.mean(10 ** (values_db / 10)))))

    def _record(self) -> Record:
        """With the SNRs themselves, so that no file is read again, and a registered law."""
        law: Any = self._law
        arguments = {name: getattr(self, name) for name in LINK_ARGUMENTS}
        held = [name for name in MEASUREMENTS if isinstance(arguments[name], tuple)]
        arrays = {name: np.array(arguments[name]) for name in held}
        return {
            "arguments": arguments | arrays,
            "measured": None if self.snr_file is None else (law.values_db, law.counts),
            "trace_db": self._trace_db,
            "own_law": None if self.fading in BUILT_IN_LAWS else law.law,
            "handed_in": self._handed_in,
            "half_of_log": self._half_of_log,
        }

    def _restore(self, record: Record) -> None:
        self._set(**_DEFAULTS | record["arguments"], _handed_in=record["handed_in"])
        self._set(_half_of_log=record.get("half_of_log"))
        self._hold_arrays()
        if record["trace_db"] is not None:
            self._hold_trace(record["trace_db"])
        if record["measured"]:
            self._hold_measured(*record["measured"])
        elif record["own_law"] is not None:
            self._set(_law=Tabulated(record["own_law"]))
        else:
            self._choose_law()

    def _choose_law(self) -> None:
        if self.snr_file is None:
            self._set(_law=LAWS[self.fading](self.fading_shape))

    def _own_mean_db(self) -> float:
        """Of the measurements, before `snr_db` shifts them."""
        return self._trace_mean_db if self.snr_file is None else _decibels(self._law.mean())

    def _settle_snr_db(self) -> None:
        if self.snr_db is None and self._is_measured:
            name = "snr_trace" if self.snr_file is None else "snr_file"
            mean_db = checks.real(
                f"the mean SNR of {name}, in dB,", self._own_mean_db(), *SNR_DB_LIMITS
            )
            self._set(snr_db=mean_db)
        elif self.snr_db is None:
            self._set(snr_db=DEFAULT_SNR_DB)
        low, high = SNR_DB_LIMITS
        if not low + self.snr_spread_db <= self.snr_db <= high - self.snr_spread_db:
            raise InputError(
                f"snr_db plus or minus snr_spread_db must stay from {low:g} to {high:g}, "
                f"got {self.snr_db:g} and {self.snr_spread_db:g}"
            )


def _decibels(power: float) -> float:
    return 10 * math.log10(power)


def _differs(one: Any, other: Any) -> bool:
    """Either may be an array, and `one` may not have been checked yet."""
    if one is None or other is None:
        return one is not other
    return not np.array_equal(os.fspath(one) if isinstance(one, os.PathLike) else one, other)


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


_DEFAULTS = {item.name: item.default for item in dataclasses.fields(Link) if item.init}
_DEFAULTS["fading"] = str(DEFAULT_FADING)  # A link holds, and stores, a plain string.
LINK_ARGUMENTS = tuple(_DEFAULTS)
