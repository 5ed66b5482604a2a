"""The chance that a packet fails again, when no one AMI divides failure from success.

Of the decoder the solver knows two things: `ami_limit`, above which every packet decodes, and
S(k, I) = `survival(k, I)`, the chance that k transmissions with AMI I in all have not decoded. A
packet that failed at (k, I) and is sent again fails at (k + 1, I') with probability

    f = min(1, S(k + 1, I') / S(k, I)),    S(0, .) = 1,

independently of the other packet. One that is not sent cannot decode. On a grid, I' is the midpoint
of the cell that the packet reaches.
"""

import numpy as np

from harq_gym._compiled import inlined
from harq_gym._types import Array
from harq_gym.checks import InputError
from harq_gym.link.parameters import Link

# A share is fitted to the AMI that leaves this chance of failing. It only says how p moves within
# a cell, so any value from 0.02 to 0.1 earns the same to 1e-4.
_AIMED_FAILURE = 0.05
_BISECTIONS = 48


def is_sharp(link: Link) -> bool:
    """Whether a packet decodes exactly when its AMI passes `ami_limit`. Every grid asks first."""
    decoder = link.parts.decoder
    if not getattr(decoder, "is_solvable", True):
        raise InputError("this needs a link that decodes by its AMI, so leave out code")
    just_short = np.nextafter([decoder.ami_limit], 0)
    return all(decoder.survival(k, just_short)[0] == 1 for k in range(1, link.max_rounds + 1))


def survival(link: Link, rounds: Array, ami: Array) -> Array:
    """S(rounds, ami), element by element."""
    rounds, ami = np.broadcast_arrays(rounds, ami)
    chances = np.ones(ami.shape)
    for k in np.unique(rounds[rounds > 0]).tolist():
        chosen = rounds == k
        chances[chosen] = link.parts.decoder.survival(int(k), ami[chosen])
    return chances


def survival_table(link: Link, ami: Array) -> Array:
    """S by rounds, from 0 to K, and by each of `ami`."""
    rows = [link.parts.decoder.survival(k, ami) for k in range(1, link.max_rounds + 1)]
    return np.array([np.ones(len(ami)), *rows])


def missing_ami(link: Link, ami: Array) -> Array:
    """What a packet at each of `ami` lacks to be nearly sure to decode, by rounds below K."""
    allowed = _AIMED_FAILURE * survival_table(link, ami)[:-1]
    rounds = np.arange(1, link.max_rounds + 1)[:, None]
    low, high = np.broadcast_arrays(ami, np.full(allowed.shape, link.parts.decoder.ami_limit))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = survival(link, rounds, middle) <= allowed
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high - ami


@inlined
def fill_failures(failures: Array, first: int, ahead: Array, before: float, sent: bool) -> None:
    """f in each cell from `first` on, then 0 for passing the last. `ahead` is S(k + 1, cells)."""
    for cell in range(first, len(ahead)):
        if not sent:
            failures[cell] = 1.0
        elif ahead[cell] < before:
            failures[cell] = ahead[cell] / before
        else:
            failures[cell] = ahead[cell] > 0.0
    failures[len(ahead)] = 0.0
