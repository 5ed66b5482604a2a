"""A model's state as bytes, and back again without unpickling any code.

A checkpoint is SB3's zip with the run's record and the replay buffer added, so that one rename
replaces them all together.
"""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from harq_agents import run_folder
from harq_agents.loss_limit import loss_penalty_of
from harq_agents.run_folder import CHECKPOINT, RECORD, WEIGHTS, Record
from harq_gym import InputError

_STATE = "state.npz"
_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards")  # no episode ever ends
_PER_LANE = ("_last_obs", "_last_original_obs", "_last_episode_starts", "_last_lstm_states")


def model_zip(model: BaseAlgorithm) -> bytes:
    content = io.BytesIO()
    model.save(content, exclude=[*_PER_LANE, "action_noise"])
    return content.getvalue()


def save(folder: Path, model: BaseAlgorithm, record: Record) -> None:
    state = {"updates": np.array(model._n_updates)}
    if (replay := getattr(model, "replay_buffer", None)) is not None:
        state |= {name: getattr(replay, name)[: replay.size()] for name in _REPLAY_ARRAYS}
        state["position"] = np.array(replay.pos)
    if limit := loss_penalty_of(model):
        state["loss_penalty"] = np.array(limit.penalty)
    if normaliser := model.get_vec_normalize_env():
        returns = normaliser.ret_rms
        state["returns"] = np.array([returns.mean, returns.var, returns.count])
    content = io.BytesIO(model_zip(model))
    encoded = run_folder.encode_record(record)
    with zipfile.ZipFile(content, "a") as archive:
        archive.writestr(RECORD, encoded)
        with archive.open(_STATE, "w", force_zip64=True) as member:
            np.savez(member, allow_pickle=False, **state)
    run_folder.write(folder / CHECKPOINT, content.getvalue())
    run_folder.write(folder / RECORD, encoded)


def restore(folder: Path, model: BaseAlgorithm, record: Record) -> Record:
    """Put `model` back as it was at the checkpoint, and return the record of that moment."""
    path = folder / CHECKPOINT
    content = run_folder.read(path)
    with _opened(content, path) as archive:
        # A kill between the two writes of `save` leaves run.json one checkpoint behind.
        saved = run_folder.decode_record(archive.read(RECORD), path)
        with np.load(io.BytesIO(archive.read(_STATE)), allow_pickle=False) as arrays:
            state = dict(arrays)
        parts = {name: _tensors(archive, f"{name}.pth") for name in model.get_parameters()}
        model.set_parameters(parts)
        model.num_timesteps = saved["steps"]
        model._n_updates = int(state["updates"])
        if (replay := getattr(model, "replay_buffer", None)) is not None:
            rows = len(state["rewards"])
            replay.pos = int(state["position"])
            replay.full = rows == replay.buffer_size
            for name in _REPLAY_ARRAYS:
                getattr(replay, name)[:rows] = state[name]
        if limit := loss_penalty_of(model):
            limit.penalty = float(state["loss_penalty"])
        if normaliser := model.get_vec_normalize_env():
            returns = normaliser.ret_rms
            returns.mean, returns.var, returns.count = state["returns"]
    if any(saved[name] != record[name] for name in ("agent", "env_kwargs", "recipe", "seed")):
        raise InputError(f"{path} belongs to another run than the {RECORD} beside it")
    return saved


def restore_weights(content: bytes, source: Path, model: BaseAlgorithm) -> None:
    with _opened(content, source) as archive:
        model.policy.load_state_dict(_tensors(archive, WEIGHTS))


def _tensors(archive: zipfile.ZipFile, name: str) -> Any:
    return torch.load(io.BytesIO(archive.read(name)), map_location="cpu", weights_only=True)


@contextmanager
def _opened(content: bytes, source: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            yield archive
    except Exception as error:  # zipfile, NumPy and torch each fail in many ways, at great length
        raise InputError(
            f"{source} is damaged, or does not hold this run's weights ({type(error).__name__})"
        ) from error
