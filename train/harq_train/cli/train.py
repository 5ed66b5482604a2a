"""`harq-gym train`."""

import shlex
import subprocess
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import harq_agents
from harq_agents.run_folder import FILE_ARGUMENTS, HOW_TO_READ, RECORD, SNRS, read_record
from harq_gym import InputError
from harq_gym.any_task import Definition, task_for
from harq_gym.link import Link
from harq_gym.scoring import Sampling
from harq_train.cli import flags, tasks
from harq_train.cli.policies import for_run_folder, from_agent, shared_task
from harq_train.cli.scorecard import scored
from harq_train.cli.terminal import Answer, progress_bar, tell

_LINES_IN_A_LOG = 10


def run(args: Namespace) -> Answer:
    out = _folder(args)
    try:
        with _progress() as progress:
            if args.resume:
                _check_same_run(args, out)
                agent = harq_agents.resume(out, progress=progress)
            else:
                env_id = flags.env_id(args) or flags.MULTI_BIT
                tasks.check_flags(env_id, flags.env_kwargs(args))
                agent = harq_agents.train(
                    args.agent or "ppo",
                    env_id,
                    flags.env_kwargs(args),
                    seed=args.seed or 0,
                    out=out,
                    overrides=flags.overrides(args),
                    progress=progress,
                )
    except KeyboardInterrupt:
        if not (out / RECORD).exists():
            raise
        raise KeyboardInterrupt(f"interrupted; {_how_to_continue(out)}") from None
    except SystemExit:  # SIGTERM, once the checkpoint is saved
        tell(f"harq-gym: terminated; {_how_to_continue(out)}")
        raise

    record = agent.record
    tell(f"Trained {record['agent']}: {record['steps']:,} steps in {record['wall_seconds']:.0f} s")
    contender = from_agent(str(out), agent, {})
    card = scored(shared_task([contender], {}), contender, Sampling())
    return Answer(card.data | {"out": str(out), "run": record}, card.shown)


def _how_to_continue(out: Path) -> str:
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return "continue with: " + join(["harq-gym", "train", "--resume", str(out)])


def _folder(args: Namespace) -> Path:
    named = {path for path in (args.out, args.resume) if isinstance(path, Path)}
    if not named:
        raise InputError("name the run folder with --out DIR")
    if len(named) > 1:
        raise InputError("--resume and --out name different folders; a run continues in its own")
    return named.pop().expanduser()


def _check_same_run(args: Namespace, out: Path) -> None:
    """The first command may be repeated with --resume, but no flag may ask for something else."""
    record = read_record(out)
    measured = {name: str(out / SNRS) for name in FILE_ARGUMENTS if name in record["env_kwargs"]}
    task = task_for(record["env_id"], **record["env_kwargs"] | measured)
    given = for_run_folder(str(out), record["env_kwargs"], flags.env_kwargs(args))
    asked: dict[str, Any] = {
        "agent": args.agent,
        "env": flags.env_id(args, record["env_id"]),
        "seed": args.seed,
    }
    tasks.check_flags(task.env_id, given)
    if isinstance(task, Definition):
        arguments = task.env_kwargs
    else:
        if given.keys() & FILE_ARGUMENTS:
            _check_same_snrs(out, task.link, given)
            given = {name: given[name] for name in given.keys() - {*FILE_ARGUMENTS, *HOW_TO_READ}}
        arguments = task.describe(*given)
    stored = {"env": record["env_id"], **record, **record["recipe"], **arguments}
    stored["max_outage"] = record["max_outage"]
    for name, value in (asked | given | flags.overrides(args)).items():
        if value is not None and value != stored.get(name):
            raise InputError(
                f"{out} was started with {name}={stored.get(name)}, "
                f"so it cannot resume with {name}={value}"
            )


def _check_same_snrs(out: Path, stored: Link, given: dict[str, Any]) -> None:
    how = {name: given[name] for name in given.keys() & HOW_TO_READ}
    how["fading"] = stored.fading  # so that a log that fades is not refused
    for name in given.keys() & FILE_ARGUMENTS:
        flag = flags.flag(name)
        path = given[name]
        if getattr(stored, name) is None:
            raise InputError(f"{out} was started without {flag}, so it cannot resume with one")
        if not Path(path).expanduser().exists():  # as on another node; the run needs no more of it
            warnings.warn(f"{path} is not there, so {out} resumes on its own copy", stacklevel=2)
        elif Link(**{name: path}, **how).identity[name] != stored.identity[name]:
            raise InputError(
                f"{out} was started on other SNRs than {flag} {path} now gives, so it cannot "
                "resume with it; leave it out, or repeat the first --snr-column and --snr-unit"
            )


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a few lines in a log."""
    with progress_bar() as bar:
        counter = bar.add_task("Training", total=None)
        lines = 0

        def show(done: int, total: int) -> None:
            nonlocal lines
            bar.update(counter, completed=done, total=total)
            if bar.disable and (due := _LINES_IN_A_LOG * done // total) > lines:
                lines = due
                tell(f"Training: {done:,} of {total:,} steps")

        yield show
