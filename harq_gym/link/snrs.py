"""Where a link's SNRs come from: a fading law, measured values to draw from, or a trace."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError, checks
from harq_gym.link.arguments import SNR_DB_LIMITS, Arguments
from harq_gym.link.dependencies import MEASUREMENTS
from harq_gym.link.fading import LAWS, Law, Measured
from harq_gym.link.mean_snr import Trace, fades_like_rayleigh

DEFAULT_SNR_DB = 16.0


@dataclass(frozen=True, kw_only=True, repr=False)
class WithSnrs(Arguments):
    """A link's arguments, with the law and the measurements that they name."""

    _law: Law = field(init=False, repr=False, compare=False)
    _trace_db: Array | None = field(init=False, repr=False, compare=False, default=None)
    _trace_mean_db: float = field(init=False, repr=False, compare=False, default=0.0)
    # Solutions are cached by link, and one path may hold different measurements over time.
    _measurements_digest: str = field(init=False, repr=False, default="")
    # Which half of its log the link plays, or None for all of it. See `for_fitting`.
    _half_of_log: int | None = field(init=False, repr=False, default=None)

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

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
        self._set(_trace_mean_db=decibels(float(np.mean(10 ** (values_db / 10)))))

    def _choose_law(self) -> None:
        if self.snr_file is None:
            self._set(_law=LAWS[self.fading](self.fading_shape))

    def _own_mean_db(self) -> float:
        """Of the measurements, before `snr_db` shifts them."""
        return self._trace_mean_db if self.snr_file is None else decibels(self._law.mean())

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

    def _refuse_to_fade_twice(self) -> None:
        if self._trace_db is not None and fades_like_rayleigh(self._trace_db):
            raise InputError(
                "snr_trace already has the deep fades of a per-slot log, and Rayleigh fading would "
                "be put on top of them; add fading='none' to play the log as it is, or "
                "fading='rayleigh' if its values are means"
            )

    def _trace(self) -> Trace:
        values_db = self._trace_db
        assert values_db is not None
        if self._half_of_log is not None and len(values_db) > 1:
            values_db = np.array_split(values_db, 2)[self._half_of_log]
        shift_db = self.snr_db - self._trace_mean_db
        starts_at_random = self.trace_start == "random"
        return Trace(self.snr_db, values_db, shift_db, self.trace_hold, starts_at_random)


def decibels(power: float) -> float:
    return 10 * math.log10(power)


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
