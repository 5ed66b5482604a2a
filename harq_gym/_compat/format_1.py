"""From the records of format 1, which commit 5324ca1 pickled, to those of format 2."""

from functools import singledispatch

from harq_gym._runtime import Record, Stored
from harq_gym.envs.lanes import Lanes
from harq_gym.link.parameters import Link
from harq_gym.policies.olla import OllaPolicy
from harq_gym.policies.rate_table import BeliefTablePolicy, RateTablePolicy
from harq_gym.scoring.comparison import Comparison

_LONG_EPISODE = 200
_SHORT_EPISODES = "Short episodes cost your policies packets; the two baselines have no time limit."


@singledispatch
def upgrade(empty: Stored, old: Record) -> Record:
    """Return the record for `empty`, by the function below for the nearest of its classes."""
    return old


@upgrade.register
def _link(empty: Link, old: Record) -> Record:
    return old | {"half_of_log": None}


@upgrade.register
def _lanes(empty: Lanes, old: Record) -> Record:
    """They had one HARQ process, and reports without a bias."""
    arrays = dict(old["arrays"])
    arrays.pop("scratch", None)
    places = arrays.pop("places", old["task"].link.snr_db)
    return old | {
        "processes": [{"arrays": arrays, "own_receiver": old["own_receiver"]}],
        "waiting_obs": [],
        "places": places,
        "first_places": places,
        "biases_db": 0.0,
        "bias_rngs": {},
    }


@upgrade.register
def _rate_table(empty: RateTablePolicy, old: Record) -> Record:
    return old | {"interpolates_freely": True}


@upgrade.register
def _belief_table(empty: BeliefTablePolicy, old: Record) -> Record:
    return old | {"estimates": old["reports"]}


@upgrade.register
def _olla(empty: OllaPolicy, old: Record) -> Record:
    return old | {"public": old["public"] | {"retransmission": None}}


@upgrade.register
def _comparison(empty: Comparison, old: Record) -> Record:
    """It held its policies, which later tables leave out, and took one of its notes from them."""
    limits = [adapter.stack.time_limit for adapter in old["adapters"].values()]
    has_short_episodes = any(limit and limit < _LONG_EPISODE for limit in limits)
    return old | {"adapters": {}, "_conditions": [_SHORT_EPISODES] if has_short_episodes else []}
