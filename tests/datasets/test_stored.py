"""A dataset on disk: its id, its reference scores, and making its environment again."""

import subprocess
import sys

import gymnasium as gym
import minari
import numpy as np
import pytest

import harq_gym
from harq_gym import InputError, Link
from harq_gym.problems import AgeOfInformation

FIXED = "MultiPacketHARQ-v0"
RATE = "MultiPacketHARQRate-v0"


def half(obs):
    return [0.0]


def send_new(obs):
    return 1


@pytest.mark.slow
def test_the_normalised_score_is_gap_closed(collect):
    problem = AgeOfInformation([0.5], max_age=12)
    problem.max_cost = 0.45
    link = gym.make(FIXED, max_rounds=2, max_episode_steps=500)
    with pytest.warns(match="Was it changed after it was made"):
        cases = [(lambda obs: int(obs[0] > 0.3), problem, 1000), (half, link, 500)]
        datasets = [collect(policy, env, 10, reference_scores=True) for policy, env, _ in cases]
    for dataset, (policy, env, length) in zip(datasets, cases, strict=True):
        score = harq_gym.evaluate(policy, env)
        assert abs(score.gap_closed) > 0.1
        normalised = minari.get_normalized_score(dataset, length * score.reward)
        assert normalised == pytest.approx(score.gap_closed)


def test_without_a_gap_there_are_no_reference_scores(collect):
    with pytest.warns(match="no gap"):
        dataset = collect(half, Link(max_rounds=1), 10, reference_scores=True)
    assert "ref_max_score" not in dataset.storage.metadata


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (FIXED, {"max_rounds": 3, "snr_file": np.arange(30.0), "max_outage": 0.1}),
        (FIXED, {"snr_trace": "log.csv", "fading": "rayleigh", "max_episode_steps": 20}),
        ("MultiPacketHARQOneBit-v0", {"history": 2, "joint": "both", "actions": "scores"}),
        (RATE, {"max_rounds": 4, "rates": (1, 2)}),
        ("harq/one-bit-jakes-cqi-v0", {}),
    ],
)
def test_a_link_is_recovered(collect, env_id, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text("snr_db\n3\n9\n-2\n14\n")
    env = gym.make(env_id, **arguments)
    action = env.action_space.sample()
    dataset = collect(lambda obs: action, env, 10)
    monkeypatch.chdir(tmp_path.parent)
    again = dataset.recover_environment()
    assert again.spec.max_episode_steps == env.spec.max_episode_steps
    assert again.unwrapped.max_outage == env.unwrapped.max_outage
    runs = []
    for each in (env, again):
        each.reset(seed=0)
        runs.append([each.step(action)[0] for _ in range(20)])
    assert np.array_equal(*runs)


@pytest.mark.slow
def test_a_fresh_process_recovers_a_link_and_a_problem(collect):
    collect(half, Link(snr_db=7), 10, dataset_id="link-v0")
    collect(send_new, AgeOfInformation((0.5, 0.25), max_age=9), 10, dataset_id="problem-v0")
    program = (
        "import minari\n"
        "print(minari.load_dataset('link-v0').recover_environment().unwrapped.snr_db)\n"
        "print(minari.load_dataset('problem-v0').recover_environment().unwrapped.definition)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed == "7.0\nAgeOfInformation(fails=[0.5, 0.25], max_age=9)\n"


def test_an_environment_that_json_cannot_hold_is_said_to_be_lost(collect):
    class Local(AgeOfInformation):
        pass

    own_fading = Link().with_parts(fading=Link(fading="rician", fading_shape=2).parts.fading)
    cases = (send_new, Local([0.5], 12), "cannot be imported"), (half, own_fading, "parts of your")
    for policy, env, cause in cases:
        with pytest.warns(match=f"recover_environment will not work.*{cause}"):
            dataset = collect(policy, env, 10)
        assert dataset.total_steps == 10 and dataset.env_spec is None


def test_an_existing_dataset_is_kept(collect):
    collect(half, Link(), 10, dataset_id="harq/mine-v0")
    for taken in ("harq/mine-v0", "harq/mine-v0/inner-v0"):
        with pytest.raises(InputError, match="harq/mine-v0 exists already"):
            collect(half, Link(), 20, dataset_id=taken)
    assert minari.list_local_datasets()["harq/mine-v0"]["total_steps"] == 10


def test_one_that_appears_during_the_run_is_kept_too(collect, store):
    def policy(obs):
        if list(store.glob(".unfinished*")):
            (store / "mine-v0" / "data").mkdir(parents=True, exist_ok=True)
        return [0.0]

    with pytest.raises(InputError, match="exists already"):
        collect(policy, Link(), 10, dataset_id="mine-v0")
    assert [path.name for path in store.rglob("*")] == ["mine-v0", "data"]


def test_an_interrupted_run_leaves_nothing(collect, store):
    steps = []

    def policy(obs):
        steps.append(obs)
        if len(steps) > 250:
            assert next(store.rglob("*.hdf5")).stat().st_size
            assert minari.list_local_datasets() == {}
            raise KeyboardInterrupt
        return [0.0]

    with pytest.raises(KeyboardInterrupt):
        collect(policy, gym.make(FIXED, max_episode_steps=50))
    assert list(store.iterdir()) == []


@pytest.mark.parametrize("dataset_id", ["mine", "../mine-v0", "/mine-v0", "data/mine-v0", None])
def test_a_bad_id_is_refused(collect, dataset_id):
    with pytest.raises(InputError, match="NAME-vN"):
        collect(half, Link(), dataset_id=dataset_id)


def test_without_minari_the_error_names_the_extra(collect, monkeypatch):
    monkeypatch.setitem(sys.modules, "minari", None)
    with pytest.raises(InputError, match=r"harq-gym\[datasets\]"):
        collect(half, Link())
