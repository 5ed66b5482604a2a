"""Choosing the shares that the search and the upper bound try.

In a joint mode two packets use one block, and the share p is the part of its time or power that
the head packet gets. It is continuous, but a solver can try only a finite set of shares. The
bound's work grows as the fourth power of their number. So the shares crowd where a good controller
acts, and cover the rest only thinly.

Graded shares are those of a `Grid` with `graded=True`, which crowd towards 0 and 1. A share's rank
is its place among them, on a scale from 0 to 1.
"""

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.action import Action
from harq_gym.link.modes import DROP, JOINT_MODES, ONE_PACKET
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import Grid, share_values
from harq_gym.mdp.model import action_set

# A share next to 0 is an action of its own: the head waits, and the next packet has the block to
# itself. Actions in single precision resolve 3e-8, so they can express this share.
_WAITING = 1e-6
_MESH = 1024  # the number of graded shares on which densities are tabulated
_BLUR = 0.015  # in ranks: how far the use of one share speaks for its neighbours
_EVEN_PART = 0.3  # the fraction of the shares that are placed without regard to use
_TINY = 1e-300  # stands in for a divisor of 0


def even_shares(link: Link, count: int) -> Action:
    """Return a set of actions with the waiting share and `count` graded shares per joint mode."""
    return action_set(link, np.r_[_WAITING, _graded_shares(link, count)])


def crowded_shares(link: Link, taken: Action, count: int, shift: float = 0.5) -> Action:
    """Return a set of actions whose shares crowd around those that a controller takes.

    The set holds the head alone, a drop, and for each joint mode the waiting share and some shares
    at equally spaced quantiles of `_density_of_shares`.

    Args:
        taken: A sample of the controller's actions.
        count: About how many shares to place, over all joint modes together.
        shift: Where a mode's first share lies, as a fraction of the step between two quantiles.
    """
    mesh = _graded_shares(link, _MESH)
    joint_modes = JOINT_MODES[link.joint]
    density = _density_of_shares(taken, joint_modes, mesh)

    modes = [ONE_PACKET, DROP]
    shares = [1.0, 0.0]
    for mode, cumulative in zip(joint_modes, density.cumsum(axis=1), strict=True):
        mass_of_mode = cumulative[-1]
        count_of_mode = max(round(count * mass_of_mode / density.sum()), 1)
        levels = (np.arange(count_of_mode) + shift) / count_of_mode
        quantiles = np.interp(levels, cumulative / mass_of_mode, mesh)
        for share in (_WAITING, *quantiles):
            modes.append(mode)
            shares.append(share)
    return Action(np.array(modes), np.array(shares))


def _graded_shares(link: Link, count: int) -> Array:
    return share_values(link, Grid(cells=1, shares=count, graded=True))


def _density_of_shares(taken: Action, joint_modes: tuple[int, ...], mesh: Array) -> Array:
    """Return how densely to place shares, of shape (joint modes, points of `mesh`).

    Points that are as dense as the cube root of a density round its samples with the least squared
    error (Panter and Dite, 1951). Near the best share the loss of throughput is such a square. So
    the result is the cube root of the density of use, mixed with an even density.
    """
    use = [_density_of_use(taken, mode, mesh) for mode in joint_modes]
    density = np.cbrt(use)
    mean = max(density.mean(), _TINY)
    return (1 - _EVEN_PART) * density / mean + _EVEN_PART


def _density_of_use(taken: Action, mode: int, mesh: Array) -> Array:
    """Estimate how often one joint mode is taken with each share of `mesh`, up to a factor.

    Each share in the sample adds a Gaussian kernel around its rank. The waiting share adds none.
    """
    ranks = np.linspace(0, 1, len(mesh))
    is_counted = (taken.mode == mode) & (taken.p > _WAITING)
    ranks_taken = np.interp(taken.p[is_counted], mesh, ranks)
    distances = (ranks - ranks_taken[:, np.newaxis]) / _BLUR
    return np.exp(-0.5 * distances**2).sum(axis=0)
