"""`Link`: a link as users make, change and store it.

It is built up in three steps. `Arguments` lists what it takes, `WithSnrs` adds the SNRs that those
arguments name, and `Link` adds its `parts`.
"""

import dataclasses
import os
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from harq_gym._runtime import Array, InputError, Record, Stored, checks
from harq_gym.link.allocation import Allocation
from harq_gym.link.arguments import (
    DEFAULT_CSI_CORRELATION,
    DEFAULT_FADING,
    check_combinations,
    checked_values,
)
from harq_gym.link.codes import CODES
from harq_gym.link.cqi import Cqi
from harq_gym.link.dependencies import HOW_TO_READ, MEASUREMENTS, outdated_by
from harq_gym.link.fading import BUILT_IN_LAWS, Tabulated
from harq_gym.link.rates import DEFAULT_RATES
from harq_gym.link.report import Report
from harq_gym.link.snrs import DEFAULT_SNR_DB, WithSnrs

if TYPE_CHECKING:  # these load numba, so they wait until a link is first used
    from harq_gym.link.decoder import Decoder
    from harq_gym.link.parts import Parts

_READING = MEASUREMENTS | HOW_TO_READ
_CODING = {"code", "rate", "blocklength", "modulation", "mcs_table"}


@dataclass(frozen=True, kw_only=True)
class Link(WithSnrs, Stored):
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

    _handed_in: tuple[tuple[str, Any], ...] = field(init=False, repr=False, default=())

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
        chosen = {name for name in changed if _differs(changes[name], DEFAULTS[name])}
        if "fading" in changes and self.snr_file is not None:  # whose fading is only a default
            chosen.add("fading")
        follows = bool(self.mcs_table) or self.rates == DEFAULT_RATES
        usual = DEFAULTS | {"rates": self.rates if follows else None}
        has_usual_report = self.csi_correlation == DEFAULT_CSI_CORRELATION
        usual["csi_correlation"] = self.csi_correlation if has_usual_report else None
        lost = outdated_by(
            changed,
            chosen,
            lambda name: name not in changes and _differs(getattr(self, name), usual[name]),
        )
        link = self._copy_with(**changes, **{name: DEFAULTS[name] for name in lost})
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
        from harq_gym.link.parts import choose_parts

        given = self.own_parts
        return choose_parts(self, given.get("decoder") or self._choose_decoder(), given)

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
        from harq_gym.link.capacity import ergodic_capacity

        return ergodic_capacity(self.parts, self.snr_db)

    def _choose_decoder(self) -> "Decoder":
        if self.code is not None:
            return CODES[self.code](self)
        from harq_gym.link.decoder import Sharp, Soft

        R = self.max_rate
        return Soft(R, self.decoding_spread) if self.decoding_spread else Sharp(R)

    def _copy_with(self, **changes: Any) -> "Link":
        link = object.__new__(Link)
        link._set(**{item.name: getattr(self, item.name) for item in dataclasses.fields(self)})
        link._set(**changes)
        return link

    def _warn_about_code(self, stacklevel: int) -> None:
        if self.code and (caveat := getattr(self._choose_decoder(), "caveat", None)):
            warnings.warn(caveat, stacklevel=stacklevel)

    def _check(self) -> None:
        def is_given(name: str) -> bool:
            value = getattr(self, name)
            return _differs(value, DEFAULTS[name]) and not (name == "rate" and value is None)

        self._set(**checked_values(self, is_given))
        check_combinations(self, is_given)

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
        self._set(**record["arguments"], _handed_in=record["handed_in"])
        self._set(_half_of_log=record["half_of_log"])
        self._hold_arrays()
        if record["trace_db"] is not None:
            self._hold_trace(record["trace_db"])
        if record["measured"]:
            self._hold_measured(*record["measured"])
        elif record["own_law"] is not None:
            self._set(_law=Tabulated(record["own_law"]))
        else:
            self._choose_law()


def _differs(one: Any, other: Any) -> bool:
    """Either may be an array, and `one` may not have been checked yet."""
    if one is None or other is None:
        return one is not other
    return not np.array_equal(os.fspath(one) if isinstance(one, os.PathLike) else one, other)


DEFAULTS = {item.name: item.default for item in dataclasses.fields(Link) if item.init}
DEFAULTS["fading"] = str(DEFAULT_FADING)  # A link holds, and stores, a plain string.
LINK_ARGUMENTS = tuple(DEFAULTS)
