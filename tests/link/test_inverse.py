"""The rules inverted, against the rules forward."""

import numpy as np
import pytest

from harq_gym import Link
from harq_gym.envs import Lanes, Task
from harq_gym.link import Action
from harq_gym.link.inverse import snr_bounds
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.interpolation import InterpolatedModel
from harq_gym.mdp.states import States


def blocks(link, count, lanes):
    rng = np.random.default_rng(0)
    many = Lanes(Task(link), [rng], lanes)
    many.restart()
    for _ in range(count):
        before = many.hidden()
        info = many.step(rng.uniform(-1, 1, (lanes, 2)))[2]
        yield before, info, many.hidden()


@pytest.mark.parametrize("modulation", ["gaussian", "64qam"])
def test_the_true_snr_lies_within_the_bounds_and_a_pending_packet_pins_it(modulation):
    link = Link(joint="both", max_rounds=3, snr_db=9, modulation=modulation)
    for before, info, after in blocks(link, 8, 2000):
        action, curve = Action.of(info), link.parts.input.curve
        low, high = snr_bounds(before.state, action, after.state, info["ack_head"], curve)
        assert np.all((low <= info["snr"] * (1 + 1e-6)) & (info["snr"] <= high * (1 + 1e-6)))
        pinned = (after.state.k1 == before.state.k1 + 1) & (action.p > 0.01)
        np.testing.assert_allclose(low[pinned], high[pinned], rtol=1e-6)
    assert 0 < pinned.mean() < 1 and np.mean(low > 0) > 0.8


@pytest.mark.parametrize("more", [{}, {"decoding_spread": 0.4}, {"correlation": 0.9}])
def test_both_models_expect_what_the_environment_then_brings(more):
    link = Link(joint="both", max_rounds=3, snr_db=11, rate=3.3, loss_penalty=2, **more)
    cells = CellModel(States.on_grid(link, Grid(100, 1, channel_states=40)))
    nodes = np.linspace(0, link.parts.decoder.ami_limit, 30)
    *_, (before, info, after) = blocks(link, 6, 40_000)
    delivered = 1.0 * info["ack_head"] + info["ack_next"]
    for model in (cells, InterpolatedModel(States.on_nodes(link, nodes, 40), 48)):
        states = model.states
        moves = model.transitions(Action.of(info), states.locate(*before[:2]))
        expected = *moves.counts, moves.matrix @ states.points.I1, moves.matrix @ states.points.I2
        brought = 3.3 * delivered, delivered, info["lost"], after.state.I1, after.state.I2
        for mean, real in zip(expected, brought, strict=True):
            for weights in (1, mean - mean.mean()):  # on the whole, and where it is high or low
                misses = (real - mean) * weights
                assert abs(misses.mean()) < 4 * misses.std() / 200
