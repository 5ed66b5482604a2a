"""The probability that a packet fails again: the block error rate (BLER) of its next round.

Of the decoder the solver knows two things: `ami_limit`, above which every packet decodes, and
S(k, I) = `survival(k, I)`, the probability that k transmissions with AMI I in all have not decoded.
A packet that failed at (k, I) and is sent again fails at (k + 1, I') with probability

    f = min(1, S(k + 1, I') / S(k, I)),    S(0, .) = 1,

independently of the other packet. One that is not sent cannot decode. A sharp threshold is the case
S = 1 up to `ami_limit`. For a code that has been measured, f is read from a `BlerTable` instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym._runtime.compiling import inlined
from harq_gym.link.decoder import ami_for_survival
from harq_gym.link.fast_math import exp2
from harq_gym.link.parameters import Link

# A share is fitted to the AMI that leaves this probability of failing. It only says how p moves
# within a cell, so any value from 0.02 to 0.1 earns the same to 1e-4.
_AIMED_FAILURE = 0.05


def is_sharp(link: Link) -> bool:
    """Whether a packet decodes exactly when its AMI passes `ami_limit`. Every grid asks first."""
    decoder = link.parts.decoder
    if not getattr(decoder, "is_solvable", True):
        raise InputError("this needs a link that decodes by its AMI, so leave out code")
    just_short = np.nextafter([decoder.ami_limit], 0)
    return all(decoder.survival(k, just_short)[0] == 1 for k in range(1, link.max_rounds + 1))


def survival_table(link: Link, ami: Array) -> Array:
    """S by rounds, from 0 to K, and by each of `ami`."""
    rows = [link.parts.decoder.survival(k, ami) for k in range(1, link.max_rounds + 1)]
    return np.array([np.ones(len(ami)), *rows])


def missing_ami(link: Link, ami: Array) -> Array:
    """What a packet at each of `ami` lacks to be nearly sure to decode, by rounds below K."""
    allowed = _AIMED_FAILURE * survival_table(link, ami)[:-1]
    rounds = np.arange(1, link.max_rounds + 1)[:, None]
    return ami_for_survival(link.parts.decoder, rounds, allowed, ami) - ami


@inlined
def fails_again(survival_after: float, survival_before: float) -> float:
    return min(survival_after / (survival_before + 1e-300), 1.0)


class BlerTable(NamedTuple):
    """The log odds of decoding, which are far nearer to linear than f is.

    Its axes are the rounds used, then even steps of the share, of the AMI before, and of the square
    root of the gain. Both AMIs run up to `top`. The last round stands for all later ones.
    """

    log_odds: Array
    top: float

    @classmethod
    def of(
        cls, log_odds: Callable[[Array, Array, Array, Array], Array], rounds: int, top: float
    ) -> "BlerTable":
        """From a function of the rounds used, the AMI before, the gain and the share."""
        steps = np.linspace(0, 1, 65)
        k, share, before, root = np.ix_(np.arange(rounds), np.linspace(0, 1, 21), steps, steps)
        return cls(log_odds(k, top * before, top * root**2, share) / np.log(2), float(top))


NO_BLER_TABLE = BlerTable(np.zeros((0, 0, 0, 0)), 0.0)


@inlined
def tabulated_bler(
    table: BlerTable, rounds: int, before: float, gain: float, share: float
) -> float:
    values, shape = table.log_odds, table.log_odds.shape
    k, log_odds = min(rounds, shape[0] - 1), 0.0
    s, up_s = _step(share, shape[1])
    b, up_b = _step(before / table.top, shape[2])
    g, up_g = _step(np.sqrt(max(gain, 0.0) / table.top), shape[3])
    for ds in range(2):
        for db in range(2):
            low, high = values[k, s + ds, b + db, g], values[k, s + ds, b + db, g + 1]
            weight = (up_s if ds else 1.0 - up_s) * (up_b if db else 1.0 - up_b)
            log_odds += weight * (low + up_g * (high - low))
    return 1.0 / (1.0 + exp2(max(log_odds, -1000.0)))


@inlined
def _step(fraction: float, size: int) -> tuple[int, float]:
    position = min(fraction, 1.0) * (size - 1)
    below = min(int(position), size - 2)
    return below, position - below
