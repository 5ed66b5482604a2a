"""Which shares the search and the bound try.

The bound's work grows as the fourth power of their number, so they crowd where a good controller
acts, and only thinly cover the rest.
"""

import numpy as np

from harq_gym.link.action import Action
from harq_gym.link.modes import DROP, JOINT_MODES, ONE_PACKET
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import Grid, share_values
from harq_gym.mdp.model import action_set

# A share next to 0 is an action of its own: the head waits, and next has the block to itself.
_WAITING = 1e-6  # single-precision actions resolve 3e-8
_MESH = 1024  # graded shares, on which densities are tabulated
_BLUR = 0.015  # of that mesh: how far the use of one share speaks for its neighbours
_EVEN_PART = 0.3  # of the shares, placed without regard to use


def even_shares(link: Link, count: int) -> Action:
    """`count` graded shares for each joint mode."""
    return action_set(link, np.r_[_WAITING, share_values(link, Grid(1, count, True))])


def crowded_shares(link: Link, taken: Action, count: int, shift: float = 0.5) -> Action:
    """About `count` shares in all, given a sample of the actions that a controller takes.

    Points as dense as the cube root of a density round it with the least squared error (Panter and
    Dite, 1951), and near the best share the loss is such a square. The first share is `shift`
    of a step from the start.
    """
    mode, p = taken
    mesh, joints = share_values(link, Grid(1, _MESH, graded=True)), JOINT_MODES[link.joint]
    rank = np.linspace(0, 1, _MESH)
    used = [np.interp(p[(mode == joint) & (p > _WAITING)], mesh, rank) for joint in joints]
    density = np.cbrt([np.exp(-0.5 * ((rank - at[:, None]) / _BLUR) ** 2).sum(0) for at in used])
    density = (1 - _EVEN_PART) * density / max(density.mean(), 1e-300) + _EVEN_PART

    modes, shares = [ONE_PACKET, DROP], [1.0, 0.0]
    for joint, mass in zip(joints, density.cumsum(axis=1), strict=True):
        own = max(round(count * mass[-1] / density.sum()), 1)
        modes += [joint] * (own + 1)
        shares += [_WAITING, *np.interp((np.arange(own) + shift) / own, mass / mass[-1], mesh)]
    return Action(np.array(modes), np.array(shares))
