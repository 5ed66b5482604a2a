"""Answers kept on disk, so that a command given again waits for neither torch nor the solver."""

import hashlib
import json
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from importlib import metadata
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym._runtime import cached
from harq_gym.link import BUILT_IN_LAWS
from harq_train.cli.terminal import Answer, Columns

_WORDS = ("conventional", "optimal", "unique-action", "belief-mdp", "adaptive", "shipped")
_LIBRARIES = ("stable-baselines3", "torch")  # beyond those that every entry depends on
_BUILT_IN_LAWS = (None, *BUILT_IN_LAWS)


def cached_answer(args: Namespace, run: Callable[[Namespace], Answer]) -> Answer:
    """`run(args)`. It is kept only if it reads nothing but finished runs, and writes nothing."""
    policies = [_identity(word) for word in args.policies]
    files_named = args.out or args.csv or args.snr_file or args.snr_trace
    if None in policies or files_named or args.fading not in _BUILT_IN_LAWS:
        return run(args)

    def compute() -> dict[str, Any]:
        with warnings.catch_warnings(record=True) as caught:
            answer = run(args)
        warned = [str(each.message) for each in caught]
        return {"answer": np.array(json.dumps([answer.data, answer.shown, warned]))}

    asked = {name: value for name, value in vars(args).items() if name not in ("json", "traceback")}
    key = [asked, policies, _digest(_own_files()), list(map(metadata.version, _LIBRARIES))]
    data, shown, warned = json.loads(str(cached("answer", key, compute)["answer"]))
    for message in warned:
        warnings.warn(message, stacklevel=1)
    return Answer(data, [part if isinstance(part, str) else Columns(*part) for part in shown])


def _identity(word: str) -> str | None:
    if word in _WORDS or word.startswith("shipped:"):
        return word
    try:
        if not Path(word).exists():
            return word if word.startswith(("ts:", "sc:")) else None
        record = json.loads(Path(word, "run.json").read_bytes())
        if record["finished"] and record["env_kwargs"].get("fading") in _BUILT_IN_LAWS:
            return _digest(filter(Path.is_file, Path(word).iterdir()))
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        pass  # the command itself says what is wrong
    return None


def _own_files() -> Iterator[Path]:
    for package in ("harq_agents", "harq_train"):
        for pattern in ("*.py", "run.json", "model.zip"):
            yield from Path(str(files(package))).rglob(pattern)


def _digest(paths: Any) -> str:
    digest = hashlib.sha256()
    for path in sorted(paths):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()
