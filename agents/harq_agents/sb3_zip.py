"""Reading the policy out of any Stable-Baselines3 zip, and finding its `VecNormalize`.

A zip's `data` is JSON. What JSON cannot hold is there twice: as a pickle, and as text. The
libraries' own policies are rebuilt from the text and from tensors, which runs no stored code.
"""

import base64
import io
import json
import pickle
import pickletools
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.vec_env import VecNormalize

from harq_gym import InputError
from harq_gym.link import Array

_PICKLE = ":serialized:"
_LEAST_VARIANCE = 1e-4
_NEEDED = ("policy_class", "observation_space", "action_space", "policy_kwargs")
_KNOWN_MODULES = re.compile(
    r"(stable_baselines3|sb3_contrib)(\.[a-z]\w*)*\.(policies|torch_layers)"
    r"|torch\.nn\.modules\.(activation|linear)|harq_agents\.(features|hybrid)"
)


def require_pickle(allow_pickle: bool, reason: str) -> None:
    if not allow_pickle:
        raise InputError(
            f"{reason}, and loading that can run any code; if you trust it, add --allow-pickle"
        )


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Someone else's file can fail in any way at all."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {what}: {type(error).__name__}: {error}"
        ) from error


class Sb3Zip:
    def __init__(self, path: Path, allow_pickle: bool) -> None:
        self.path = path
        with reading(path, "a Stable-Baselines3 model"), zipfile.ZipFile(path) as archive:
            self._data = json.loads(archive.read("data"))
            weights = io.BytesIO(archive.read("policy.pth"))
            self.policy = self._build(*(self._entry(name, allow_pickle) for name in _NEEDED))
            self.policy.load_state_dict(torch.load(weights, map_location="cpu", weights_only=True))

    def saw_normalised_observations(self) -> bool | None:
        """As told by the last observation of training, if it tells."""
        space = self.policy.observation_space
        if self._data.get("_last_obs") is None:
            return None
        if self._data.get("_last_original_obs") is None:  # only a VecNormalize is sure to set it
            return False
        if not isinstance(space, spaces.Box):
            return None
        obs = self._observations("_last_obs")
        low = space.low.ravel()
        high = space.high.ravel()
        return bool(np.any((obs < low - 1e-3) | (obs > high + 1e-3))) or None

    def last_observations(self, normaliser: VecNormalize | None) -> Array:
        """Those that the zip keeps from training, one to a row, as the environment gave them."""
        last = self._observations("_last_obs")
        if normaliser:
            last = _unnormalised(last, normaliser)
        return np.concatenate([self._observations("_last_original_obs"), last])

    def _observations(self, name: str) -> Array:
        entry = self._data.get(name)
        space = self.policy.observation_space
        if not isinstance(space, spaces.Box):
            return np.empty((0, spaces.flatdim(space)))
        raw = max(_constants(entry, bytes | bytearray), key=len, default=b"") if entry else b""
        if len(raw) % space.low.nbytes:
            raw = b""
        return np.frombuffer(raw, space.dtype).reshape(-1, space.low.size)

    def normaliser_beside(self) -> Path | None:
        """The one named after this zip, as a checkpoint's is, or else the one that no zip owns."""
        found = [path for path in sorted(self.path.parent.glob("*.pkl")) if _is_normaliser(path)]
        owners = {_owner(path) for path in self.path.parent.glob("*.zip")}
        own = [path for path in found if _owner(path) == _owner(self.path)]
        found = own or [path for path in found if _owner(path) not in owners]
        if len(found) > 1:
            raise InputError(
                f"{self.path} lies beside {' and '.join(path.name for path in found)}; "
                f"name its own statistics {self.path.stem}_vecnormalize.pkl"
            )
        return found[0] if found else None

    def _entry(self, name: str, allow_pickle: bool) -> Any:
        entry = self._data[name]
        if _PICKLE not in entry:
            return entry
        if allow_pickle:
            return pickle.loads(base64.b64decode(entry[_PICKLE]))
        rebuild = {"policy_class": _policy_class, "policy_kwargs": _keywords}.get(name, _space)
        rebuilt = rebuild(entry)
        require_pickle(rebuilt is not None, f"{self.path} holds its {name} only as a pickle")
        return rebuilt

    def _build(self, kind: Any, observed: Any, acted: Any, keywords: dict[str, Any]) -> BasePolicy:
        if issubclass(kind, ActorCriticPolicy):  # the others have it among their keywords
            keywords = {"use_sde": self._data["use_sde"], **keywords}
        schedule = [] if "n_delta" in self._data else [lambda _: 0.0]  # ARS has no optimiser
        with torch.random.fork_rng(devices=[]):
            return kind(observed, acted, *schedule, **keywords)


def _unnormalised(obs: Array, normaliser: Any) -> Array:
    """Return the raw form of those rows for which the normaliser surely gives it back."""
    raw = np.round(np.asarray(normaliser.unnormalize_obs(obs)), 5)
    # Statistics of another moment give no 0 back, except in an entry that never varied.
    has_varied = normaliser.obs_rms.var > _LEAST_VARIANCE
    if not np.any((raw == 0) & has_varied):
        return raw[:0]
    was_clipped = (np.abs(obs) >= normaliser.clip_obs).any(axis=1)
    return raw[~was_clipped]


def _constants(entry: dict[str, Any], kind: Any) -> list[Any]:
    """What a pickle spells out, found without running it."""
    operations = pickletools.genops(base64.b64decode(entry[_PICKLE]))
    return [value for _, value, _ in operations if isinstance(value, kind)]


def _known_class(name: str) -> type | None:
    module, _, name = name.rpartition(".")
    if not _KNOWN_MODULES.fullmatch(module):
        return None
    found = getattr(import_module(module), name, None)
    return found if isinstance(found, type) and issubclass(found, torch.nn.Module) else None


def _policy_class(entry: dict[str, Any]) -> type | None:
    words = _constants(entry, str)  # of a class that can be imported: its module and its name
    return _known_class(".".join(words)) if len(words) == 2 else None


def _keywords(entry: dict[str, Any]) -> dict[str, Any] | None:
    keywords = {}
    for name, value in entry.items():
        if name.startswith((":", "optimizer_")):
            continue
        if isinstance(value, str):  # the text of an object
            named = re.fullmatch(r"<class '([\w.]+)'>", value)
            if not (value := named and _known_class(named[1])):
                return None
        keywords[name] = value
    return keywords


def _space(entry: dict[str, Any]) -> spaces.Space[Any] | None:
    if entry[":type:"] == str(spaces.Discrete):
        return spaces.Discrete(int(entry["n"]), start=int(entry["start"]))
    if entry[":type:"] != str(spaces.Box) or "..." in entry["low"]:
        return None
    low, high = (
        np.array(re.sub(r"[][]", " ", entry[end]).split(), entry["dtype"]).reshape(entry["_shape"])
        for end in ("low", "high")
    )
    return spaces.Box(low, high, dtype=low.dtype.type)


def _is_normaliser(path: Path) -> bool:
    with path.open("rb") as file:
        return b"VecNormalize" in file.read(256) or _owner(path) != _letters(path)


def _letters(path: Path) -> str:
    return re.sub(r"[\W_]", "", path.stem.lower())


def _owner(path: Path) -> str:
    return re.sub("vecnormali[sz]e", "", _letters(path))
