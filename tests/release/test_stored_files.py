"""A release's run folders, SB3 zips, specs, benchmark folders and rarer pickles open whole.

Each archive in `files/` was written by running this file as a script against that commit, with the
archive's path as its argument. `expected.json` in it holds what that commit made of each file.
"""

import io
import json
import pickle
import shutil
import sys
import tempfile
import warnings
import zipfile
from contextlib import chdir, redirect_stdout
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.registration import EnvSpec
from stable_baselines3 import DQN, PPO

import harq_agents
import harq_gym
from harq_train.cli import main

HERE = Path(__file__).parent
MULTI_BIT = "MultiPacketHARQ-v0"
ONE_BIT = "MultiPacketHARQOneBit-v0"
RATE = "MultiPacketHARQRate-v0"
RATE_ONE_BIT = "MultiPacketHARQRateOneBit-v0"
K2 = {"max_rounds": 2}
FEW_RATES = K2 | {"rates": [1, 2.5, 4], "snr_db": 10}
JAKES = FEW_RATES | {"doppler": 0.02, "csi_delay": 2, "harq_processes": 2}
LOG_THAT_FADES = 10 * np.log10(np.random.default_rng(0).exponential(9, 500))
SMALL_GRID = harq_gym.Grid(12, 8)


def regrets(env):
    env.action_space.seed(1)
    env.reset(seed=1)
    infos = [env.step(env.action_space.sample())[-1] for _ in range(20)]
    return np.ravel([[info["snr"], info["regret"] > 0.01] for info in infos]).tolist()


def rewards(vec_env):
    vec_env.reset()
    return np.ravel([vec_env.step(np.zeros((2, 1), np.float32))[1] for _ in range(20)]).tolist()


def tracker_midway():
    tracker = harq_gym.BeliefFilter(harq_gym.Link(), cells=8)
    tracker.update("1p", None, ack_head=False, ack_next=False)
    return tracker


def next_belief(tracker):
    tracker.update("ts", 0.5, ack_head=False, ack_next=False)
    return tracker.belief.ravel().tolist()


def with_its_bound(solution):
    """Asking for the error and the bound leaves more objects in the solution."""
    assert solution.upper_bound > solution.error
    return solution


def figures(solution):
    return [solution.throughput, solution.outage, solution.error, solution.upper_bound]


def table_with_a_network():
    """Of all policies, only a torch module let the first tables be pickled."""
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(4, 1), torch.nn.Tanh())
    env = gym.make(MULTI_BIT, max_episode_steps=20, **K2)
    return harq_gym.compare({"network": network}, env)


def rows_and_warning(table):
    return [*(row["throughput"] for row in table.rows), "episodes" in str(table)]


def solved(env_id, grid, **arguments):
    return with_its_bound(harq_gym.solve(gym.make(env_id, **K2, **arguments), grid))


#: How to make each thing, and what to ask of it.
PICKLES = {
    "regret": (lambda: harq_gym.RecordRegret(gym.make(MULTI_BIT, **K2)), regrets),
    "vector regret": (lambda: harq_gym.RecordRegret(gym.make_vec(MULTI_BIT, 2, **K2)), regrets),
    "SB3 vector env": (lambda: harq_agents.make_vec_env(MULTI_BIT, 2, seed=0), rewards),
    "belief filter": (tracker_midway, next_belief),
    "grid": (lambda: SMALL_GRID, lambda grid: [grid == SMALL_GRID]),
    "exported MDP": (
        lambda: harq_gym.export_mdp(harq_gym.Link(**K2), SMALL_GRID),
        lambda mdp: [mdp.rewards.sum(), mdp.states.sum()],
    ),
    "error": (
        lambda: harq_gym.InputError("no"),
        lambda error: [isinstance(error, harq_gym.InputError)],
    ),
    "quantised solution": (partial(solved, MULTI_BIT, SMALL_GRID, feedback_bits=2), figures),
    # The first release stored no upper bound, and today's is tighter.
    "one-bit solution": (partial(solved, ONE_BIT, SMALL_GRID), lambda best: figures(best)[:-1]),
    "table with a network": (table_with_a_network, rows_and_warning),
}

SPECS = {
    "regret": lambda: harq_gym.RecordRegret(gym.make(MULTI_BIT, **K2)),
    "one-bit": lambda: gym.make(ONE_BIT, history=2),
    "rates": lambda: gym.make(RATE, **FEW_RATES),
    "rates, one-bit": lambda: gym.make(RATE_ONE_BIT, **FEW_RATES),
    "named task": lambda: gym.make("harq/k2-ts-10db-v0"),
}

#: The agent, its environment, and further arguments of `train`. `recorded/runs` has the first ones.
RUNS = {
    "ppo, rates": ("ppo", RATE, FEW_RATES, {}),
    "dqn, rates": ("dqn", RATE_ONE_BIT, FEW_RATES, {}),
    "fitted-q, rates": ("fitted-q", RATE, FEW_RATES, {}),
    "hybrid-ppo, rates": ("hybrid-ppo", RATE_ONE_BIT, FEW_RATES, {}),
    "hybrid-ppo, Jakes": ("hybrid-ppo", RATE, JAKES, {}),
    "hybrid-ppo, loss limit": ("hybrid-ppo", RATE, FEW_RATES, {"max_outage": 0.01}),
    "memory-ppo, Jakes": ("memory-ppo", RATE_ONE_BIT, JAKES, {}),
    "ppo, a log that fades": ("ppo", MULTI_BIT, K2 | {"snr_trace": "log.npy"}, {}),
}
UNFINISHED = "hybrid-ppo, Jakes"
SB3_CLASSES = {"ppo": PPO, "hybrid-ppo": PPO, "memory-ppo": PPO, "dqn": DQN}

BENCHMARK = (
    "benchmark --tasks k2-ts-10db --agents td3 --seeds 0 --json "
    "--set lanes=16 --set width=4 --set batch_size=16 --set learning_starts=32"
)


def first_steps(spec_as_json):
    env = gym.make(EnvSpec.from_json(spec_as_json))
    env.action_space.seed(1)
    env.reset(seed=1)
    steps = [env.step(env.action_space.sample()) for _ in range(20)]
    return np.ravel([[*obs, reward, "regret" in info] for obs, reward, *_, info in steps]).tolist()


def actions_of(policy):
    space = policy.observation_space
    obs = np.random.default_rng(0).random((6, *space.shape), np.float32)
    return np.ravel(policy.predict(obs, deterministic=True)[0]).tolist()


def benchmark_results(folder, has_speed_track):
    tracks = ["--set steps=64", *["--track speed --budgets 160"] * has_speed_track]
    for flags in tracks:
        with redirect_stdout(io.StringIO()) as out:
            assert main([*BENCHMARK.split(), *flags.split(), "--out", str(folder)]) == 0
    return json.loads(out.getvalue())


def stored(kind, is_quick=lambda name: False):
    """Each file of this kind: its release, its name, and what the release made of it."""
    for path in sorted(HERE.glob("files/*.zip")) if __name__ != "__main__" else ():
        with zipfile.ZipFile(path) as archive:
            expected = json.loads(archive.read("expected.json"))
        for name, then in expected[kind].items():
            marks = [] if is_quick(name) else [pytest.mark.slow]
            yield pytest.param(path.stem, name, then, id=f"{path.stem}, {name}", marks=marks)


@pytest.fixture
def files(release, tmp_path):
    shutil.unpack_archive(HERE / "files" / f"{release}.zip", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("release", "name", "then"), list(stored("pickles", lambda name: "regret" not in name))
)
def test_a_pickle_goes_on_as_it_did(files, name, then):
    _, ask = PICKLES[name]
    loaded = pickle.loads((files / "pickles" / name).read_bytes())
    again = pickle.loads(pickle.dumps(loaded))
    assert ask(loaded) == pytest.approx(then, rel=1e-9)
    assert ask(again) == pytest.approx(then, rel=1e-9)


@pytest.mark.parametrize(
    ("release", "name", "then"), list(stored("specs", lambda name: name != "regret"))
)
def test_a_spec_makes_the_same_environment(files, name, then):
    assert first_steps((files / "specs" / name).read_text()) == pytest.approx(then, rel=1e-6)


@pytest.mark.parametrize(("release", "name", "then"), list(stored("runs", lambda name: True)))
def test_a_run_acts_as_it_did_in_our_load_and_in_sb3s(files, name, then):
    folder = files / "runs" / name
    agent = harq_agents.load(folder)
    assert actions_of(agent) == pytest.approx(then, abs=1e-5)
    gym.make(agent.env_id, **agent.env_kwargs)
    if algorithm := SB3_CLASSES.get(agent.record["agent"]):
        model = algorithm.load(folder / "model.zip", device="cpu")
        assert actions_of(model) == actions_of(agent.model)


@pytest.mark.parametrize(("release", "name", "then"), list(stored("unfinished")))
def test_an_unfinished_run_ends_as_it_would_have(files, name, then):
    resumed = harq_agents.resume(files / "unfinished" / name)
    assert actions_of(resumed) == pytest.approx(then, abs=1e-3)


def assert_holds(now, then):
    """A later release may add keys, and nothing else."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key])
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == then


@pytest.mark.parametrize(("release", "name", "then"), list(stored("benchmarks")))
def test_the_same_command_finds_a_benchmark_done_and_reports_it(files, name, then):
    folder = files / "benchmarks" / name
    before = {path: path.read_bytes() for path in folder.rglob("result.json")}
    results = benchmark_results(folder, has_speed_track="speed" in then)
    assert_holds(results["runs"], then["runs"])
    assert_holds(results["speed"]["runs"], then.get("speed", []))
    assert {path: path.read_bytes() for path in folder.rglob("result.json")} == before


@pytest.mark.parametrize("release", ["d297ef4", "50352cc"])
def test_a_run_on_a_log_that_fades_is_scored_under_the_fading_that_it_had(files):
    from harq_train.cli.policies import line_up

    task, _ = line_up([str(files / "runs" / "ppo, a log that fades")], None, {})
    faded = harq_gym.Link(snr_trace=LOG_THAT_FADES, fading="rayleigh", **K2)
    assert task.link.identity == faded.identity


@pytest.mark.parametrize(
    "statement",
    [
        "from harq_gym.baselines import solve",
        "from harq_gym.baselines.fixed import fixed_policy",
        "from harq_gym.baselines.fixed import TabularPolicy",
        "from harq_gym.exact.grid import PAPER_GRID",
        "import harq_gym.waits",
    ],
)
def test_an_old_path_has_only_the_names_that_stored_files_hold(statement):
    with pytest.raises(ImportError):
        exec(statement)


def test_every_old_name_stands_for_something():
    from harq_gym._compat.old_names import OLD_NAMES

    assert all(resolve_name(old) is resolve_name(today) for old, today in OLD_NAMES.items())


def train_briefly(name, out, progress=None):
    agent, env_id, link, options = RUNS[name]
    small = {"steps": 512, "lanes": 16, "leg_blocks": 16, "width": 4, "batch_size": 64}
    if "ppo" in agent:
        small["n_steps"] = 8
    elif agent == "dqn":
        small |= {"buffer_size": 400, "learning_starts": 48}
    else:
        small["share_width"] = 4
    arguments = {"overrides": small, "curve_points": 0, "progress": progress} | options
    return harq_agents.train(agent, env_id, link, seed=1, out=out, **arguments)


def write_pickle(name, path):
    make, ask = PICKLES[name]
    thing = make()
    path.write_bytes(pickle.dumps(thing))
    return ask(thing)


def write_spec(name, path):
    path.write_text(SPECS[name]().spec.to_json())
    return first_steps(path.read_text())


def write_run(name, path):
    return actions_of(train_briefly(name, path))


def write_unfinished_run(name, path):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_briefly(name, path, stop)
    return actions_of(harq_agents.load(Path("runs", name)))


def write_benchmark(name, path):
    results = benchmark_results(path, has_speed_track=hasattr(harq_gym, "sweep"))
    for summary in [each for each in path.iterdir() if each.is_file()]:
        summary.unlink()  # the command writes these anew, and the pictures are large
    speed = {"speed": results["speed"]["runs"]} if "speed" in results else {}
    return {"runs": results["runs"]} | speed


def write_archive(archive):
    writers = {
        "pickles": (write_pickle, PICKLES),
        "specs": (write_spec, SPECS),
        "runs": (write_run, RUNS),
        "unfinished": (write_unfinished_run, [UNFINISHED]),
        "benchmarks": (write_benchmark, ["td3"]),
    }
    np.save("log.npy", LOG_THAT_FADES)
    expected = {kind: {} for kind in writers}
    for kind, (write, names) in writers.items():
        Path(kind).mkdir()
        for name in names:
            try:
                expected[kind][name] = write(name, Path(kind, name))
            except (AttributeError, TypeError, ValueError, gym.error.Error) as error:
                print(f"not in this release: {kind}, {name} ({error})")
    Path("log.npy").unlink()
    Path("expected.json").write_text(json.dumps(expected, default=np.generic.item))
    shutil.make_archive(str(archive.with_suffix("")), "zip")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as empty, chdir(empty), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        write_archive(target)
