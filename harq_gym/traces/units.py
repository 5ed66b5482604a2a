"""Settle a column's unit, and give its values in dB."""

import numpy as np
from numpy.typing import NDArray

from harq_gym._runtime import InputError
from harq_gym.traces import names as naming
from harq_gym.traces.reading import Reading
from harq_gym.traces.zeros import share

UNITS = ("db", "linear")
MAX_ABS_DB = 100

# ns-3's DlRsrpSinrStats.txt has these columns, and its "sinr" is linear without saying so.
_NS3_LTE = {"cellid", "imsi", "rnti", "rsrp", "sinr"}
_FEWEST_TO_JUDGE = 50


def in_decibels(reading: Reading, asked: str | None) -> tuple[NDArray[np.float64], list[str]]:
    """The values, NaN where missing, and any notes about them. `asked` is `snr_unit`."""
    if naming.is_something_else(reading.name):
        raise InputError(
            f"{reading.name[:60]!r} is not an SNR in dB or as a linear ratio; pass a file or "
            "snr_column that is, or correct the name"
        )
    unit, notes = _unit(reading, asked)
    if unit == "linear":
        return _from_linear(reading, notes)
    outside = np.flatnonzero((reading.values < -MAX_ABS_DB) | (reading.values > MAX_ABS_DB))
    if outside.size:
        may_be_linear = unit is None and not (reading.values < 0).any()
        fix = "pass snr_unit='linear' if they are linear" if may_be_linear else "give SNRs in dB"
        raise InputError(
            f"{reading.quote(outside)} is outside -{MAX_ABS_DB} to {MAX_ABS_DB} dB; {fix}, "
            "delete any row of totals, and write NaN where there is no reading"
        )
    if unit is None and not notes and _looks_linear(reading.values):
        notes.append(
            "the values are read as dB, but they crowd just above 0 as linear SNRs do; "
            "pass snr_unit='linear' or 'db'"
        )
    return reading.values, notes


def _unit(reading: Reading, asked: str | None) -> tuple[str | None, list[str]]:
    """None where nothing says, which is read as dB."""
    if stated := naming.stated_unit(reading.name):
        if asked not in (None, stated):
            raise InputError(
                f"snr_unit={asked!r} contradicts the name {reading.name[:60]!r}; leave out "
                "snr_unit, or correct the name"
            )
        return stated, []
    hint = _sign_of_linear(reading)
    if hint and asked == "db":
        return asked, [f"the values are read as dB, as snr_unit says, although {hint}"]
    if asked:
        return asked, []
    if hint and not (reading.values < 0).any():
        return "linear", [f"the values are read as linear, since {hint}; snr_unit settles it"]
    if cause := hint or _hint_of_other_unit(reading):
        return None, [f"the values are read as dB, although {cause}; snr_unit settles it"]
    return None, []


def _hint_of_other_unit(reading: Reading) -> str | None:
    for text in (reading.name, *reading.titles):
        if naming.mentions_linear(text) or text.endswith(("[-]", "(-)")):
            return f"the file says {text[:60]!r}"
    if any(name.lower() in ("unit", "units") for name in reading.neighbours):
        return "the table's column of units is not read"
    return None


def _sign_of_linear(reading: Reading) -> str | None:
    if reading.name == "sinr" and _NS3_LTE <= {name.lower() for name in reading.neighbours}:
        return "ns-3 writes this table's sinr as linear"
    for title in reading.titles:
        about_values = naming.mentions_snr(title) or any(
            word in title.lower() for word in ("unit", "scale", "value")
        )
        if about_values and naming.mentions_linear(title) and naming.stated_unit(title) == "linear":
            return f"the file says {title[:60]!r}"
    return None


def _from_linear(reading: Reading, notes: list[str]) -> tuple[NDArray[np.float64], list[str]]:
    values, highest = reading.values, 10.0 ** (MAX_ABS_DB / 10)
    if (outside := np.flatnonzero((values < 0) | (values > highest))).size:
        raise InputError(
            f"{reading.quote(outside)} is outside 0 to {highest:g}, the range of a linear SNR; "
            "check the unit, and write NaN where there is no reading"
        )
    if reading.grouped:
        notes.append(f"{reading.grouped} is read with a decimal comma, not as thousands")
    if (faint := np.flatnonzero(values < 1 / highest)).size:
        present = int(np.count_nonzero(~np.isnan(values)))
        notes.append(
            f"a linear SNR of 0, or nearly, is read as -{MAX_ABS_DB} dB {reading.where(faint)}, "
            f"which is {share(faint.size, present)}; write NaN if there is no reading"
        )
    return 10 * np.log10(np.maximum(values, 1 / highest)), notes


def _looks_linear(values: NDArray[np.float64]) -> bool:
    """SNRs in dB that come close to 0 also pass it, and have no long upper tail."""
    sample = values[:: max(1, values.size // 10_000)]
    sample = sample[~np.isnan(sample)]
    if sample.size < _FEWEST_TO_JUDGE or (values < 0).any():
        return False
    low, lower, median, upper = np.quantile(sample, [0.02, 0.1, 0.5, 0.9])
    return bool(0 < low < median / 4 and upper - median > 1.6 * (median - lower))
