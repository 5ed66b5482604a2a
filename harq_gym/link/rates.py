"""The rate of a link's packets: one for all, or under link adaptation a set to choose from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError, checks
from harq_gym.link.mcs import transport_formats

RATE_LIMITS = (0.01, 16.0)
MOST_RATES = 128
DEFAULT_RATES = tuple(step / 2 for step in range(1, 25))


def checked_rates(rate: Any, rates: Any, has_rate: bool, may_repeat: bool) -> dict[str, Any]:
    """Return `rate` and `rates` as a link holds them. The one that does not apply is None."""
    if rates is None:
        return {"rate": checks.real("rate", rate, *RATE_LIMITS)}
    if has_rate:
        raise no_single_rate(rate)
    return {"rate": None, "rates": rates if may_repeat else _checked_list(rates)}


def rates_of_mcs(table: int, blocklength: int, given: Any, has_rate: bool) -> tuple[float, ...]:
    """Each index's payload, per symbol. They may be `given` too, as a link's own arguments do."""
    rates = tuple(each.payload / blocklength for each in transport_formats(table, blocklength))
    if has_rate or (given is not None and not np.array_equal(given, rates)):
        name = "rate" if has_rate else "rates"
        raise InputError(f"{name} cannot go with mcs_table, which takes its place")
    return rates


def no_single_rate(rate: Any) -> InputError:
    return InputError(f"rate cannot go with rates, as actions choose it: write rates=[{rate!r}]")


def _checked_list(rates: Any) -> tuple[float, ...]:
    values = rates.tolist() if hasattr(rates, "tolist") else rates
    if not isinstance(values, Sequence) or isinstance(values, str | bytes):
        raise InputError(f"rates must be a list of 1 to {MOST_RATES} numbers, got {rates!r}")
    if not 0 < len(values) <= MOST_RATES:
        raise InputError(f"rates must hold 1 to {MOST_RATES} numbers, got {len(values)}")
    checked = tuple(checks.real("each of rates", value, *RATE_LIMITS) for value in values)
    if repeated := [value for value in checked if checked.count(value) > 1]:
        raise InputError(f"rates must all differ, but hold {repeated[0]:g} more than once")
    return checked


def describe_rates(rates: Sequence[float]) -> str:
    if len(rates) == 1:
        return f"R={rates[0]:g}"
    return f"{len(rates)} rates from {min(rates):.3g} to {max(rates):.3g}"


def nearest_index(rates: Sequence[float] | Array, wanted: Any) -> Array:
    """Of the rate nearest to each of `wanted`: of equal ones, the first. Any order will do."""
    ascending, first = np.unique(rates, return_index=True)
    return first[np.searchsorted((ascending[1:] + ascending[:-1]) / 2, wanted)]
