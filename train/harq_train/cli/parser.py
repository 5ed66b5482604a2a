"""The commands and their flags."""

import argparse
import os
import re
from pathlib import Path
from typing import Any, NoReturn

from harq_agents.recipes import AGENTS
from harq_train.benchmark.defaults import BUDGETS, FINAL_BUDGET, SEEDS
from harq_train.cli import flags
from harq_train.cli.terminal import one_line

_POLICIES = """
a POLICY is one of:
  DIR                    a run folder from `harq-gym train`, or from RL Zoo
  FILE.zip               a Stable-Baselines3 model, with any vecnormalize.pkl beside it
  FILE.onnx              a graph from `harq-gym export`, or from any other tool
  conventional, optimal  conventional HARQ; the optimum or best known policy
  amc, olla, tuned-olla  the baselines of link adaptation, one packet a block
  sized-olla             tuned OLLA whose retransmissions take a part of a block
  unique-action          the best single action
  adaptive               estimates the mean SNR, and acts as its optimum
  belief-mdp             the paper's one-bit policy for K=2
  ideal-link             the optimum for an ideal decoder, run on a link with --code
  ts:0.4, sc:0.9         a fixed mode and share
  shipped, shipped:TASK  the trained agent included for a benchmark task
  module:function        your own, from one observation to one action

The link is that of the runs, except where flags say otherwise; a file that
you name is read as it is, at its own mean. A plain zip, or another
tool's graph, does not record its environment: give that by flags, --one-bit
included."""

_TASKS = "<the names of the tasks>"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings
        )
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -4:10:2 is a value, and no flag

    def format_help(self) -> str:
        if self.epilog and _TASKS in self.epilog:  # only now, since it loads Gymnasium
            from harq_gym import TASKS

            self.epilog = self.epilog.replace(_TASKS, "\n  ".join(TASKS))
        return super().format_help()

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"harq-gym: error: {one_line(message)} (see `{self.prog} --help`)\n")


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib import metadata  # which would add a quarter to the wait for --help

        print(f"harq-gym {metadata.version('harq-gym')}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="harq-gym",
        description="Solve multi-packet HARQ links, train agents on them, and compare the two.",
        epilog="example:\n  harq-gym train --agent ppo --out runs/first\n"
        "  harq-gym compare runs/first --out runs/first/figures",
    )
    parser.add_argument(
        "--version", action=_ShowVersion, nargs=0, help="print the version and exit"
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary, add_flags in (
        ("solve", "find a link's optimum, or bracket it under limited feedback", _solve),
        ("train", "train an agent into a run folder, and score it", _train),
        ("evaluate", "score one policy, exactly where that is possible", _evaluate),
        ("compare", "set policies beside conventional HARQ and the optimum", _compare),
        ("sweep", "compare policies over a range of SNRs", _sweep),
        ("export", "write a policy as an ONNX graph or a CSV lookup table", _export),
        ("collect", "write a policy's episodes as a Minari dataset", _collect),
        ("benchmark", "train and score tasks x agents x seeds, here or on Dask", _benchmark),
        ("paper", "redraw the paper's figures and check its claims", _paper),
        ("cache", "show or clear the solutions kept on disk", _cache),
    ):
        sentence = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=sentence)
        add_flags(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # fewer than the machine's under SLURM or taskset
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _solve(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--grid", choices=["paper"], help="solve on the paper's grid, not the continuous link"
    )
    command.add_argument(
        "--tolerance",
        type=float,
        metavar="X",
        help="refine until the error is at most X, and fail if that is out of reach",
    )
    flags.add_env_flags(command)


def _train(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--agent", choices=AGENTS, metavar="NAME", help=f"{', '.join(AGENTS)} (default ppo)"
    )
    command.add_argument("--out", type=Path, metavar="DIR", help="the run folder to make")
    command.add_argument("--seed", type=flags.seed, metavar="N", help="(default 0)")
    flags.add_recipe_flags(command)
    command.add_argument(
        "--resume",
        nargs="?",
        const=True,
        type=Path,
        metavar="DIR",
        help="continue the interrupted run in DIR, or in --out",
    )
    flags.add_env_flags(command)


def _evaluate(command: argparse.ArgumentParser) -> None:
    _take_policies(command)
    command.add_argument("policy", metavar="POLICY", help="see below")
    command.add_argument("--simulate", action="store_true", help="simulate, and give an interval")
    command.add_argument(
        "--steps", type=flags.count, metavar="N", help="blocks to simulate (default 1e6)"
    )
    command.add_argument("--seed", type=flags.seed, metavar="N", help="its channel (default 0)")
    flags.add_env_flags(command)


def _compare(command: argparse.ArgumentParser) -> None:
    _take_policies(command)
    command.add_argument(
        "policies", nargs="*", metavar="POLICY", help="see below (default: the shipped agent)"
    )
    command.add_argument(
        "--out", type=Path, metavar="DIR", help="draw policies, regret and learning curves here"
    )
    command.add_argument(
        "--frontier",
        action="store_true",
        help="with --out, also draw throughput or energy against packet loss",
    )
    _add_table_flags(command)
    flags.add_env_flags(command)


def _sweep(command: argparse.ArgumentParser) -> None:
    _take_policies(command)
    command.add_argument("policies", nargs="*", metavar="POLICY", help="see below")
    command.add_argument(
        "--snr-db",
        type=flags.numbers,
        nargs="+",
        metavar="DB",
        help="mean SNRs, as 10 16 or FIRST:LAST:STEP (default 0:30:2, or 20:40:5 for deadlines)",
    )
    command.add_argument("--out", type=Path, metavar="DIR", help="for the pictures and sweep.csv")
    _add_table_flags(command)
    flags.add_env_flags(command, but="snr_db")


def _export(command: argparse.ArgumentParser) -> None:
    _take_policies(command)
    command.add_argument("policy", metavar="POLICY", help="see below")
    command.add_argument("file", metavar="FILE", help="the file to write: NAME.onnx or NAME.csv")
    command.add_argument(
        "--points",
        type=flags.count,
        metavar="N",
        help="a table's values for each continuous entry (default: 16 to 128, by its size)",
    )
    flags.add_env_flags(command)


def _collect(command: argparse.ArgumentParser) -> None:
    _take_policies(command)
    command.add_argument("policy", metavar="POLICY", help="see below")
    command.add_argument(
        "--dataset-id", required=True, metavar="ID", help="a new one, such as harq/mine-v0"
    )
    command.add_argument(
        "--steps", type=flags.count, required=True, metavar="N", help="blocks to store"
    )
    command.add_argument(
        "--epsilon",
        type=float,
        default=0.0,
        metavar="X",
        help="the probability of a random action in place of the policy's (default 0)",
    )
    command.add_argument("--seed", type=flags.seed, default=0, metavar="N", help="(default 0)")
    command.add_argument(
        "--sample", action="store_true", help="a trained agent draws its actions as in training"
    )
    command.add_argument(
        "--no-reference-scores",
        action="store_true",
        help="do not solve the link for the two ends of Minari's normalised score",
    )
    flags.add_env_flags(command)


def _take_policies(command: argparse.ArgumentParser) -> None:
    command.epilog = _POLICIES
    command.add_argument(
        "--allow-pickle",
        action="store_true",
        help="load a zip's or Zoo folder's pickles and wrappers, which can run any code",
    )


def _add_table_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--csv", nargs="?", const="-", metavar="FILE", help="write the rows as CSV, or print them"
    )
    command.add_argument(
        "--format",
        choices=("png", "pdf", "svg"),
        default="png",
        help="of the pictures (default png)",
    )
    command.add_argument(
        "--baselines",
        type=flags.names,
        metavar="LIST",
        help="only these simple rows, such as olla,need-sized-olla, or none (default: all)",
    )
    command.add_argument(
        "--steps", type=flags.count, metavar="N", help="blocks to count for each simulated row"
    )
    command.add_argument(
        "--seed", type=flags.seed, default=0, metavar="N", help="their channel (default 0)"
    )
    command.add_argument(
        "--best-rate", action="store_true", help="give the two baselines each its own best R"
    )


def _benchmark(command: argparse.ArgumentParser) -> None:
    command.epilog = f"tasks:\n  {_TASKS}\nagents:\n  " + ", ".join(AGENTS)
    command.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="runs already finished here are kept"
    )
    command.add_argument(
        "--track",
        choices=("final", "speed", "both"),
        help="final (the default) trains each recipe in full, and your own learner for --steps or "
        f"{FINAL_BUDGET:,} blocks; speed gives all the same budgets",
    )
    command.add_argument(
        "--budgets",
        nargs="+",
        type=flags.count,
        metavar="N",
        help=f"blocks to learn in; implies speed (default: {' '.join(map(str, BUDGETS))})",
    )
    command.add_argument(
        "--tasks",
        nargs="+",
        metavar="NAME",
        help="(default: all, or for speed the first four)",
    )
    command.add_argument(
        "--agents",
        nargs="+",
        default=AGENTS,
        metavar="NAME",
        help="ours, or your own learner as module:name, which without --track or --steps implies "
        "speed (default: all of ours)",
    )
    command.add_argument(
        "--seeds", nargs="+", type=flags.seed, default=SEEDS, metavar="N", help="(default: 0 to 4)"
    )
    flags.add_recipe_flags(command)
    place = command.add_mutually_exclusive_group()
    _add_jobs(place)
    place.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def _paper(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="for the figures and their data"
    )
    command.add_argument("--quick", action="store_true", help="a few SNRs only, to try it out")
    _add_jobs(command)


def _cache(command: argparse.ArgumentParser) -> None:
    command.epilog = "HARQ_GYM_CACHE names another folder, or is 'off'."
    command.add_argument("--clear", action="store_true", help="remove every entry")


def _add_jobs(command: Any) -> None:
    command.add_argument(
        "--jobs",
        type=flags.count,
        default=cores(),
        metavar="N",
        help="processes at a time (default: the cores, %(default)s here)",
    )
