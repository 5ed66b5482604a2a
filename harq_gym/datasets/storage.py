"""Writing a Minari dataset whole, or not at all.

A dataset is drafted in a hidden folder beside the others, which Minari does not list. One rename
then publishes it.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from harq_gym._runtime import InputError
from harq_gym.datasets.playing import Episode

# Minari takes any folder that has one named "data" for a dataset, so no namespace may be that.
_ID = re.compile(r"((?!data/)[-\w]{2,}/)*[-\w]+-v\d+")


def check_is_free(dataset_id: Any) -> None:
    """Refuse if Minari is missing, or if no new dataset can have this id."""
    try:
        import h5py  # noqa: F401
        import minari  # noqa: F401
    except ImportError as error:
        raise InputError(
            f'collect needs the extra `datasets`: pip install "harq-gym[datasets]" ({error})'
        ) from None
    if not isinstance(dataset_id, str) or not _ID.fullmatch(dataset_id):
        raise InputError(
            "dataset_id must be NAME-vN or NAMESPACE/NAME-vN, as in 'harq/mine-v0'. A namespace "
            f"has two characters or more, and is not 'data'. Got {dataset_id!r}"
        )
    for taken in (dataset_id, *map(str, Path(dataset_id).parents[:-1])):
        folder = _root() / taken
        if (folder if taken == dataset_id else folder / "data").exists():
            raise InputError(
                f"the dataset {taken} exists already, in {folder}: choose another dataset_id, or "
                "remove that one with minari.delete_dataset"
            )


@contextmanager
def drafting(
    observation_space: gym.Space[Any], action_space: gym.Space[Any], spec: EnvSpec | None
) -> Iterator["Draft"]:
    """Yield an empty draft. Unless it is published, nothing is left of it afterwards."""
    from minari.dataset.minari_storage import MinariStorage

    with TemporaryDirectory(prefix=".unfinished-", dir=_root()) as hidden:
        folder = Path(hidden, "dataset")
        folder.mkdir()
        yield Draft(MinariStorage.new(folder / "data", observation_space, action_space, spec))


class Draft:
    def __init__(self, storage: Any) -> None:
        self._storage = storage

    def add(self, episodes: Iterable[Episode]) -> None:
        """Write each episode as it comes, so that few are in memory at once."""
        self._storage.update_episodes(map(_as_buffer, episodes))

    def publish(self, dataset_id: str, metadata: dict[str, Any]) -> Any:
        """Give the draft its id, and return it as a `MinariDataset`."""
        import minari
        from minari.namespace import create_namespace

        names = {"dataset_id": dataset_id, "minari_version": minari.__version__}
        self._storage.update_metadata(metadata | names)
        if namespace := dataset_id.rpartition("/")[0]:
            with suppress(ValueError):  # it exists already
                create_namespace(namespace)
        try:
            self._storage.data_path.parent.rename(_root() / dataset_id)
        except OSError:
            check_is_free(dataset_id)  # another run may have taken the id meanwhile
            raise
        return minari.load_dataset(dataset_id)


def _root() -> Path:
    from minari.storage import get_dataset_path

    return get_dataset_path().resolve()


def _as_buffer(episode: Episode) -> Any:
    """No task ever terminates, so each episode is truncated at its last step."""
    from minari.data_collector import EpisodeBuffer

    steps = len(episode.rewards)
    columns: dict[str, Any] = {
        "terminations": np.zeros(steps, bool),
        "truncations": np.arange(steps) == steps - 1,
    }
    return EpisodeBuffer(**episode._asdict(), **columns)
