"""From the POLICY words of a command line to policies, each with the task that it acts in."""

import inspect
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

import harq_gym
from harq_agents import shipped
from harq_agents.recipes import FEEDBACK
from harq_agents.run_folder import FILE_ARGUMENTS, HOW_TO_READ
from harq_gym import InputError
from harq_gym.any_task import AnyTask, Definition, task_for
from harq_gym.envs import ARGUMENTS
from harq_gym.interop import OnnxPolicy, reset_of
from harq_gym.registry import PROBLEM_IDS
from harq_gym.scoring import added_rows
from harq_train.benchmark.tasks import TASKS
from harq_train.cli import flags, tasks
from harq_train.cli.flags import MULTI_BIT, flag
from harq_train.cli.terminal import tell

_BASELINES = {
    "conventional": "conventional_policy",
    "optimal": "optimal_policy",
    "unique-action": "unique_action_policy",
    "adaptive": "adaptive_policy",
    "belief-mdp": "belief_mdp_policy",
    "ideal-link": "ideal_link_policy",
    "amc": "amc_policy",
    "olla": "olla_policy",
    "tuned-olla": "tuned_olla_policy",
    "sized-olla": "tuned_olla_policy",
}


@dataclass(frozen=True)
class Contender:
    name: str
    policy: Any
    task: AnyTask
    agent: str | None = None  # the learner, if it was trained
    curve: Sequence[dict[str, Any]] = ()
    remark: str | None = None  # what had to be assumed about it


def line_up(
    words: Sequence[str], env_id: str | None, given: dict[str, Any], any_snr: bool = False,
    allow_pickle: bool = False, one_bit: bool = False,
) -> tuple[AnyTask, list[Contender]]:  # fmt: skip
    """The task that all share, and the policies. The arguments after `words` come from the flags.

    With `any_snr`, runs may differ in their mean SNR, as a sweep changes it anyhow.
    """

    def asked_for(usual: str) -> str:
        return flags.with_one_bit(env_id or usual) if one_bit else env_id or usual

    runs = {}
    zips = {}
    graphs = {}  # those that name no link
    for word, path in [(word, path) for word in words if (path := _stored(word))]:
        if path.suffix.lower() == ".onnx" and not path.is_dir():
            graph = OnnxPolicy(path)
            if str(graph.metadata.get("env_id")) in FEEDBACK:
                runs[word] = _from_graph(word, graph, given)
            else:
                graphs[word] = graph
        elif settings := _zoo_settings(path):
            runs[word] = _from_zoo(word, path, settings, given, allow_pickle)
        elif path.is_file() and path.suffix == ".zip":
            zips[word] = path
        else:
            runs[word] = _trained(word, path, given)
    for name, run in runs.items():
        if (own := run.task.env_id) != asked_for(own):
            raise InputError(f"{name} was trained in {own}, so it cannot act in {asked_for(own)}")
    if runs:
        on_links = list(runs.values())
        if any_snr:
            first = {"snr_db": tasks.as_json(on_links[0].task)["env_kwargs"]["snr_db"]}
            on_links = [replace(run, task=tasks.as_changed(run.task, first)) for run in on_links]
        task = shared_task(on_links, given)
    else:
        task = tasks.from_flags(asked_for(MULTI_BIT), given)
    for word, path in zips.items():
        runs[word] = _from_zip(word, path, task, allow_pickle, is_assumed=not (env_id or one_bit))
    for word, graph in graphs.items():
        remark = None if env_id or one_bit else _assumption(word, task)
        runs[word] = Contender(word, graph, task, remark=remark)
    return task, [runs.get(word) or _untrained(word, task) for word in dict.fromkeys(words)]


def line_up_one(args: Namespace) -> tuple[AnyTask, list[Contender]]:
    """For a command that takes one policy."""
    given = flags.env_kwargs(args)
    return line_up([args.policy], args.env, given, False, args.allow_pickle, args.one_bit)


def line_up_beside_baselines(
    args: Namespace, given: dict[str, Any], any_snr: bool = False
) -> tuple[AnyTask, list[Contender]]:
    """For a table that has conventional HARQ and the optimum anyway."""
    words = [word for word in args.policies if word not in ("conventional", "optimal")]
    task, lined_up = line_up(words, args.env, given, any_snr, args.allow_pickle, args.one_bit)
    shown_anyway = () if isinstance(task, Definition) else added_rows(task)
    return task, [each for each in lined_up if each.name.replace("-", " ") not in shown_anyway]


def by_name(contenders: Sequence[Contender]) -> dict[str, Any]:
    return {each.name: each.policy for each in contenders}


def tell_remarks(contenders: Sequence[Contender]) -> None:
    """Once there is an answer, so that a refusal stays one line."""
    for each in contenders:
        if each.remark:
            tell(each.remark)


def shared_task(runs: Sequence[Contender], given: dict[str, Any]) -> AnyTask:
    """The link of the runs, which must all have the same."""
    _check_same_link(runs)
    return tasks.with_usual_interface(runs[0].task, given)


def shipped_folder(task: AnyTask) -> Path | None:
    """The agent included for this link and feedback, if there is one."""
    for name in shipped.tasks():
        named = TASKS[name]
        if named.env_id == task.env_id:  # first, since making a problem takes a second
            trained_on = task_for(named.env_id, **named.env_kwargs)
            if tasks.identity(trained_on) == tasks.identity(task):
                return shipped.folder_of(name)
    return None


def _stored(word: str) -> Path | None:
    if word in (*_BASELINES, "shipped"):
        return None
    kind, colon, name = word.partition(":")
    if kind == "shipped":
        return shipped.folder_of(name)
    path = Path(word)
    if path.name == "model.zip" and (path.parent / "run.json").exists():
        return path.parent  # which knows the link
    if word and (path.exists() or path.suffix.lower() == ".onnx"):
        return path
    if kind not in ("ts", "sc") and Path(f"{word}.zip").is_file():  # SB3 adds the ending
        return _stored(f"{word}.zip")
    if not colon:
        raise InputError(
            f"{word!r} is no run folder and no baseline; a policy is a folder, a zip, "
            f"an .onnx file, {', '.join(_BASELINES)}, ts:P, sc:P, shipped or module:function"
        )
    return None


def _trained(name: str, folder: Path, given: dict[str, Any]) -> Contender:
    import harq_agents  # torch takes seconds, and baselines have no need of it

    return from_agent(name, harq_agents.load(folder), given)


def _zoo_settings(path: Path) -> Path | None:
    """RL Zoo keeps a run's settings in a folder beside its zips, named after the environment."""
    folder = path.parent if path.is_file() and path.suffix == ".zip" else path
    if (path / "run.json").exists():  # a run of ours, whatever else lies in it
        return None
    found = (each.parent for each in sorted(folder.glob("*/args.yml")))
    return next((each for each in found if (each / "config.yml").exists()), None)


def _from_zoo(
    name: str, path: Path, settings: Path, given: dict[str, Any], allow_pickle: bool
) -> Contender:
    from harq_agents.imported import from_zoo

    model = path if path.is_file() else path / f"{settings.name}.zip"
    if not model.exists():
        others = ", ".join(each.name for each in sorted(path.glob("*.zip"))) or "it has none"
        raise InputError(f"{name} has no final {model.name}; name one of its zips ({others})")
    policy, own_id, env_kwargs = from_zoo(model, settings, allow_pickle)
    return Contender(name, policy, tasks.as_changed(task_for(own_id, **env_kwargs), given))


def _from_zip(
    name: str, path: Path, task: AnyTask, allow_pickle: bool, is_assumed: bool
) -> Contender:
    from harq_agents.imported import from_zip

    policy = from_zip(path, task, allow_pickle)
    return Contender(name, policy, task, remark=_assumption(name, task) if is_assumed else None)


def _assumption(name: str, task: AnyTask) -> str:
    label = task.env_id if isinstance(task, Definition) else task.feedback.label
    return (
        f"{name} does not record its environment, so it was taken to be for {label}; "
        "--one-bit or --env says which"
    )


def _from_graph(name: str, graph: OnnxPolicy, given: dict[str, Any]) -> Contender:
    """An exported graph on the link that its metadata names. No file that it names is opened."""
    env_id = graph.metadata["env_id"]
    stored = graph.metadata.get("env_kwargs")
    is_link = env_id not in PROBLEM_IDS  # a problem refuses unknown arguments itself
    if not isinstance(stored, dict) or (is_link and stored.keys() - set(ARGUMENTS)):
        raise InputError(f"{name} is damaged, or from a later harq-gym: it has unknown env_kwargs")
    remark = None
    if graph.metadata.get("own_parts"):
        remark = f"{name} was exported on a link with parts of its own, which this one lacks"

    files = [argument for argument in FILE_ARGUMENTS if stored.get(argument) is not None]
    if not files:
        home = task_for(env_id, **stored)
        return Contender(name, graph, tasks.as_changed(home, given), remark=remark)
    if not given.keys() & FILE_ARGUMENTS:
        raise InputError(
            f"{name} was exported on measured SNRs, which it does not hold; "
            f"name their file with {flag(files[0])}"
        )
    of_the_file = (*FILE_ARGUMENTS, *HOW_TO_READ, "snr_db")
    kept = {key: value for key, value in stored.items() if key not in of_the_file}
    return Contender(name, graph, tasks.from_flags(env_id, kept | given), remark=remark)


def for_run_folder(name: str, stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """`given`, without flags on how to read a file that the run has read once and for all."""
    spent = sorted(given.keys() & HOW_TO_READ)
    if not spent or given.keys() & FILE_ARGUMENTS or not stored.keys() & FILE_ARGUMENTS:
        return given
    warnings.warn(
        f"{name} holds its SNRs in dB, as they were read for training, and they are used without "
        f"{' and '.join(map(flag, spent))}; name the file to read it anew",
        stacklevel=2,
    )
    return {key: value for key, value in given.items() if key not in spent}


def from_agent(name: str, agent: Any, given: dict[str, Any]) -> Contender:
    """`agent` on the link that it was trained on, as changed by the flags in `given`."""
    home = task_for(agent.env_id, **agent.env_kwargs)
    task = tasks.as_changed(home, for_run_folder(name, agent.env_kwargs, given))
    if not agent.record["finished"]:
        tell(f"{name} is unfinished: using its checkpoint at {agent.record['steps']:,} steps")
    # A learning curve says nothing about another link.
    curve = agent.record["curve"] if task == home else ()
    return Contender(name, agent, task, agent.record["agent"], curve)


def _check_same_link(runs: Sequence[Contender]) -> None:
    first = tasks.identity(runs[0].task)
    for run in runs[1:]:
        other = tasks.identity(run.task)
        if differing := [name for name in first if first[name] != other.get(name, first[name])]:
            details = "; ".join(f"{name} {first[name]} and {other[name]}" for name in differing)
            way_out = f", or put both on one link with {' and '.join(map(flag, differing))}"
            raise InputError(
                f"{runs[0].name} and {run.name} are on different links ({details}): "
                f"compare them separately{way_out * ('env' not in differing)}"
            )


def _untrained(word: str, task: AnyTask) -> Contender:
    if word == "shipped":
        if (folder := shipped_folder(task)) is None:
            raise shipped.missing_for("this link")
        run = _trained(word, folder, {})
        return replace(run, name=f"shipped {run.agent}")
    mode, _, share = word.partition(":")
    if word not in _BASELINES and mode not in ("ts", "sc"):
        return Contender(word, _imported(word), task)
    if isinstance(task, Definition):
        if word not in ("conventional", "optimal"):
            raise InputError(f"{word} is not for the deadline link: try conventional or optimal")
        return Contender(word, getattr(harq_gym, _BASELINES[word])(task), task)
    if word in _BASELINES:
        options = {"sized": True} if word == "sized-olla" else {}
        return Contender(word, getattr(harq_gym, _BASELINES[word])(task, **options), task)
    try:
        p = float(share)
    except ValueError:
        raise InputError(f"{word!r} needs a share after the colon, as in {mode}:0.4") from None
    task.require_fixed_rate(word)
    if task.link.joint not in (mode, "both"):
        raise InputError(f"{word} needs --joint {mode} or both; the link has {task.link.joint}")
    return Contender(word, harq_gym.fixed_policy(task, mode, p), task)


def _imported(word: str) -> Any:
    module, _, name = word.partition(":")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.insert(0, here)
    try:
        policy = reduce(getattr, name.split("."), import_module(module.removesuffix(".py")))
    except Exception as error:
        raise InputError(f"cannot import {word}: {type(error).__name__}: {error}") from error
    if hasattr(policy, "predict"):
        return _ForeignModel(policy)
    if hasattr(policy, "forward"):  # a torch module, which scoring must know for one
        return policy
    if not callable(policy):
        raise InputError(f"{word} is neither a function nor an object with a predict method")
    function: Any = _guarded(policy)
    if reset := reset_of(policy):
        function.reset = _guarded(reset)
    return function


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """A fault in the user's code is the user's error, and gets one line like any other."""

    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            raise InputError(f"policy raised {type(error).__name__}: {error}") from error

    with suppress(TypeError, ValueError):  # so that scoring sees whether it takes action masks
        call.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return call


def unguarded(policy: Any) -> Any:
    """Return a user's own model, for a command that must look into it."""
    return policy._model if isinstance(policy, _ForeignModel) else policy


class _ForeignModel:
    def __init__(self, model: Any) -> None:
        self._model = model
        self.predict = _guarded(model.predict)

    def __getattr__(self, name: str) -> Any:
        if name == "_model":  # a copy is asked for names before it has one
            raise AttributeError(name)
        return getattr(self._model, name)
