"""`Link`: the checked arguments of a link, and the swappable parts that they choose."""

import dataclasses
import hashlib
import math
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from harq_gym import checks
from harq_gym._types import Array
from harq_gym.checks import InputError
from harq_gym.link.channel import GaussMarkov, Independent
from harq_gym.link.fading import LAWS, Law, Measured
from harq_gym.link.modes import JOINT_MODES

DEFAULT_SNR_DB = 16.0
SNR_DB_LIMITS = (-40.0, 70.0)
MAX_LOSS_PENALTY = 1e9
BITS_PER_SYMBOL = {"gaussian": math.inf, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


@dataclass(frozen=True, kw_only=True)
class Link:
    """A block-fading link with multi-packet HARQ. `gym.make` takes the same arguments.

    Args:
        snr_db: Mean SNR, -40 to 70. By default 16, or the mean of `snr_file`.
        rate: R, bits per channel use in one packet, 0.01 to 16.
        max_rounds: K, the most blocks one packet may use, 1 to 64.
        joint: How two packets may share a block: "ts" (time), "sc" (power) or "both".
        fading: "rayleigh", "nakagami", "rician", or a name given to `register_fading`.
        fading_shape: Nakagami's m, or the linear Rician K-factor.
        snr_file: A file of measured SNRs in dB to draw from, in place of `fading`.
        snr_column: The column of `snr_file`, where its name does not give it away.
        modulation: "gaussian", "qpsk", "16qam", "64qam" or "256qam".
        correlation: Correlation of the Rayleigh gain from one block to the next, 0 to 0.99.
        loss_penalty: Taken from the reward for each lost packet.
    """

    snr_db: float = None  # type: ignore[assignment]  # always a number once built
    rate: float = 4.0
    max_rounds: int = 4
    joint: str = "ts"
    fading: str = "rayleigh"
    fading_shape: float | None = None
    snr_file: str | None = None
    snr_column: str | None = None
    modulation: str = "gaussian"
    correlation: float = 0.0
    loss_penalty: float = 0.0

    _law: Law = field(init=False, repr=False, compare=False)
    # Solutions are cached by link, and one path may hold different measurements over time.
    _measurements_digest: str = field(init=False, repr=False, default="")

    def __post_init__(self) -> None:
        self._check_numbers_and_names()
        if self.snr_file is None:
            self._choose_fading_law()
        else:
            self._read_measured_law()

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _check_numbers_and_names(self) -> None:
        if self.snr_db is not None:
            self._set(snr_db=checks.real("snr_db", self.snr_db, *SNR_DB_LIMITS))
        if self.fading_shape is not None:
            self._set(fading_shape=checks.real("fading_shape", self.fading_shape, -1e9, 1e9))
        self._set(
            rate=checks.real("rate", self.rate, 0.01, 16),
            max_rounds=checks.integer("max_rounds", self.max_rounds, 1, 64),
            joint=checks.choice("joint", self.joint, JOINT_MODES),
            fading=checks.choice("fading", self.fading, LAWS),
            modulation=checks.choice("modulation", self.modulation, BITS_PER_SYMBOL),
            correlation=checks.real("correlation", self.correlation, 0, 0.99),
            loss_penalty=checks.real("loss_penalty", self.loss_penalty, 0, MAX_LOSS_PENALTY),
        )
        if self.correlation and (self.fading != "rayleigh" or self.snr_file is not None):
            raise InputError(
                "correlation needs fading='rayleigh' and no snr_file: it moves a complex Gaussian "
                "gain, which only Rayleigh fading has here"
            )

    def _choose_fading_law(self) -> None:
        if self.snr_column is not None:
            raise InputError("snr_column names a column of snr_file, so it needs snr_file")
        self._set(_law=LAWS[self.fading](self.fading_shape))
        if self.snr_db is None:
            self._set(snr_db=DEFAULT_SNR_DB)

    def _read_measured_law(self) -> None:
        from harq_gym.traces import read_snr_file

        if not isinstance(self.snr_file, str | os.PathLike):
            raise InputError(f"snr_file must be a path, got {self.snr_file!r}")
        if self.fading != "rayleigh" or self.fading_shape is not None:
            raise InputError("snr_file is itself the fading law: leave out fading and fading_shape")
        values_db, counts, _ = read_snr_file(self.snr_file, self.snr_column)
        self._set(
            snr_file=os.fspath(self.snr_file),
            _law=Measured(values_db, counts),
            _measurements_digest=hashlib.sha256(values_db.tobytes() + counts.tobytes()).hexdigest(),
        )
        if self.snr_db is None:
            mean_db = checks.real("the mean SNR of snr_file, in dB,", self._law_db, *SNR_DB_LIMITS)
            self._set(snr_db=mean_db)

    def replace(self, **changes: Any) -> "Link":
        """This link with some arguments changed. `snr_file` is read again only if it changes."""
        if self.snr_file is None or changes.keys() - _INDEPENDENT_OF_LAW:
            return dataclasses.replace(self, **changes)
        link = object.__new__(Link)
        link._set(**{item.name: getattr(self, item.name) for item in dataclasses.fields(self)})
        link._set(**changes)
        link._check_numbers_and_names()
        return link

    @property
    def _law_db(self) -> float:
        return 10 * math.log10(self._law.mean())

    @cached_property
    def _channel(self) -> Independent:
        # Subtracting in dB leaves measured values exactly as they are when snr_db is their mean.
        scale = 10 ** ((self.snr_db - self._law_db) / 10)
        if self.correlation:
            return GaussMarkov(self.correlation, scale)
        return Independent(self._law, scale)

    @cached_property
    def _curve(self) -> Array | None:
        from harq_gym.link.modulation import qam_curve

        bits = BITS_PER_SYMBOL[self.modulation]
        return None if bits == math.inf else qam_curve(int(bits))

    @cached_property
    def ergodic_capacity(self) -> float:
        """E[C(snr)]: what no scheme on this channel and input can pass, in bits per channel use."""
        from harq_gym.link.modulation import capacities

        snr = np.exp2(np.linspace(0, 40, 2**18)) - 1
        middle = np.concatenate([[0], (snr[1:] + snr[:-1]) / 2])
        return float(np.diff(self._channel.cdf(snr), prepend=0) @ capacities(middle, self._curve))


_INDEPENDENT_OF_LAW = {"snr_db", "rate", "max_rounds", "joint", "modulation", "loss_penalty"}
LINK_ARGUMENTS = tuple(item.name for item in dataclasses.fields(Link) if item.init)
