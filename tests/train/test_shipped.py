"""The agents inside the package, which are also stored runs that every release must open."""

import gymnasium as gym
import pytest

import harq_agents
import harq_gym
from harq_gym.interop import task_of
from harq_train.benchmark.published_results import Published
from harq_train.benchmark.tasks import TASKS
from harq_train.cli.policies import shipped_folder


@pytest.mark.slow_except("k2-ts-10db", "k2-sc-16db", "one-bit-k2-ts-16db")
@pytest.mark.parametrize("name", [n for n, task in TASKS.items() if task.family == task.feedback])
def test_each_of_the_paper_s_tasks_has_a_shipped_agent_that_meets_the_benchmark_s_bar(name):
    task = TASKS[name]
    agent = harq_agents.load(f"shipped:{name}")
    assert agent.env_id == task.env_id
    assert agent.env_kwargs.items() >= task.env_kwargs.items()

    env = gym.make(agent.env_id, **agent.env_kwargs)
    score = harq_gym.evaluate(agent, env)
    if task.feedback == "multi-bit":
        assert 0.97 < score.gap_closed < 1.001
        return
    unique = harq_gym.unique_action_policy(env).throughput
    if task.max_rounds == 2:  # the unique action is all but optimal here
        assert score.throughput == pytest.approx(unique, abs=1e-3)
    else:
        assert score.throughput - score.error > unique


@pytest.mark.parametrize("name", ["", "hidden-bias", "../pretrained/k2-ts-10db"])
def test_a_name_without_a_shipped_agent_is_refused_with_those_that_have_one(name):
    with pytest.raises(harq_gym.InputError, match=r"no agent is shipped for .* jakes-cqi, "):
        harq_agents.load(f"shipped:{name}")


@pytest.mark.slow
def test_compare_finds_an_agent_for_the_jakes_link_that_beats_every_olla():
    env = gym.make("harq/one-bit-jakes-cqi-v0")
    agent = harq_agents.load(shipped_folder(task_of(env)))
    score = harq_gym.simulate(agent, gym.make(agent.env_id, **agent.env_kwargs), 200_000)
    simple = Published().references()["one-bit-jakes-cqi"]["simple_policies"]
    assert score.throughput - score.error > max(each["throughput"] for each in simple.values())


@pytest.mark.slow
def test_link_adaptation_has_a_shipped_agent_too():
    agent = harq_agents.load(shipped_folder(task_of(gym.make("MultiPacketHARQRate-v0"))))
    assert (
        0.95 < harq_gym.evaluate(agent, gym.make(agent.env_id, **agent.env_kwargs)).gap_closed < 1
    )


@pytest.mark.slow
def test_the_deadline_agent_keeps_its_limit_and_earns_the_same_as_an_onnx_file(tmp_path):
    env = gym.make("harq/deadline-1e-3-v0")
    agent = harq_agents.load(shipped_folder(env.unwrapped.definition))
    score = harq_gym.evaluate(agent, env)
    assert score.outage <= 1e-3
    assert -20.97 < score.energy_db < -20.7  # an independent solver's optimum is -20.92
    graph = harq_agents.export(agent, tmp_path / "policy.onnx").path
    assert harq_gym.evaluate(graph, env).energy == pytest.approx(score.energy, rel=1e-4)
