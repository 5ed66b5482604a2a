import gymnasium as gym
import pytest
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import harq_agents
import harq_gym
from harq_agents import ExactScoreCallback, make_vec_env
from harq_gym.plots import learning_curves
from harq_gym.scoring import quick_estimate


@pytest.mark.slow
def test_a_users_script_gets_a_curve_that_ends_on_the_exact_score():
    env = make_vec_env("MultiPacketHARQ-v0", 16, max_rounds=2, loss_penalty=2)
    model = PPO("MlpPolicy", env, n_steps=16, n_epochs=1, seed=0)
    callback = ExactScoreCallback(env, every=500)
    model.learn(1280, callback)
    assert [point["steps"] for point in callback.curve] == [512, 1024, 1280]
    score = harq_gym.evaluate(model, env)
    figures = {name: getattr(score, name) for name in ("throughput", "outage", "reward")}
    assert callback.curve[-1] == pytest.approx({"steps": 1280, "exact": True} | figures, abs=5e-3)


@pytest.mark.slow_except("hybrid-ppo", "dqn")
@pytest.mark.parametrize("agent", ["hybrid-ppo", "dqn", "recurrent-ppo"])
def test_scoring_changes_nothing_that_is_learned(agent, tmp_path, train_small, same_weights):
    plain = train_small(tmp_path / "plain", agent)
    scored = train_small(tmp_path / "scored", agent, curve_points=2)
    assert same_weights(plain.model, scored.model)
    assert plain.record["curve"] == []
    assert [(point["steps"], point["exact"]) for point in scored.record["curve"]] == [
        (steps, agent != "recurrent-ppo") for steps in (384, 768)
    ]


def test_a_run_writes_its_curve_for_tensorboard_when_asked(tmp_path, train_small):
    curve = train_small(tmp_path, curve_points=3, tensorboard=True).record["curve"]
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("score/throughput")
    assert [event.step for event in events] == [256, 512, 768]
    assert [event.value for event in events] == pytest.approx([p["throughput"] for p in curve])


def test_bad_arguments_are_refused_by_name():
    with pytest.raises(ValueError, match="every must be"):
        ExactScoreCallback(gym.make("MultiPacketHARQ-v0"), every=0)
    with pytest.raises(ValueError, match="env must be"):
        ExactScoreCallback(gym.make("CartPole-v1"))


@pytest.mark.slow
def test_a_simulated_point_agrees_with_a_long_simulation(tmp_path, train_small):
    agent = train_small(tmp_path, env_kwargs={"loss_penalty": 2}, one_bit=True, curve_points=1)
    env = gym.make(agent.env_id, **agent.env_kwargs)
    score = harq_gym.simulate(agent, env, 100_000, use_regret=False)
    (point,) = agent.record["curve"]
    assert not point["exact"]
    # About four standard errors of the short simulation.
    assert point["throughput"] == pytest.approx(score.throughput, abs=0.06)
    assert point["reward"] == pytest.approx(score.reward, abs=0.08)
    assert point["outage"] == pytest.approx(score.outage, abs=0.015)


@pytest.mark.slow
def test_a_point_on_a_slow_channel_is_not_carried_by_the_luck_of_the_fading():
    agent = harq_agents.load("shipped:one-bit-jakes-cqi")
    env = gym.make(agent.env_id, **agent.env_kwargs)
    score = harq_gym.simulate(agent, env, 400_000, seed=5)
    assert quick_estimate(agent, env).throughput == pytest.approx(score.throughput, abs=0.015)


def test_a_simulated_curve_is_drawn_with_its_score_in_the_table_and_fits_the_frame():
    rows = [{"reward": 3.0, "gap_closed": 0.0}, {"reward": 4.0, "kind": "planner"}]
    lucky = [{"steps": 100, "reward": 4.3, "exact": False}]
    (axes,) = learning_curves(rows, {"mine": lucky}, "", False, {"mine": 3.9}).axes
    heights = {line.get_label(): line.get_ydata()[-1] for line in axes.lines}
    assert heights["mine, final score in the table"] == 3.9
    assert axes.get_ylim()[1] > 4.3
