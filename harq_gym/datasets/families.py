"""What a dataset needs to know of a link or of a problem, with a policy adapted to it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from harq_gym._runtime import InputError
from harq_gym.envs.base import without_snr
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.censoring import CensoredEnv
from harq_gym.interop.problems import adapted, is_problem, wrapping_of
from harq_gym.interop.steps.adapt import Adapted
from harq_gym.interop.steps.classify import Classified, PolicyKind, classify
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT
from harq_gym.scoring import reference as of_links
from harq_gym.scoring.general import reference as of_problems
from harq_gym.scoring.general.estimating import ProblemEstimate
from harq_gym.solvers.general.policy import LookupPolicy


class Family(ABC):
    """A family of environments. `actor` is the policy, with the wrappers that it acts through."""

    #: Whether single environments would all meet the same channel, as on a log.
    repeats_its_channel = False

    def __init__(self, actor: Adapted) -> None:
        if actor.wrapping.time_limit is None:
            limits = {"time_limit": USUAL_TIME_LIMIT, "inner_limit": USUAL_TIME_LIMIT}
            actor.wrapping = replace(actor.wrapping, **limits)  # type: ignore[arg-type]
        self.actor = actor
        self.task = actor.wrapping.task
        self.episode_length = actor.wrapping.time_limit or USUAL_TIME_LIMIT

    @abstractmethod
    def classified(self) -> Classified: ...

    @abstractmethod
    def ends_of_gap(self) -> tuple[float, float] | str:
        """Return the mean rewards that close 0% and 100% of the gap, or why there are none."""

    def single_env(self) -> Any:
        """Return a bare environment, which the copies of a user's wrappers may be put around."""
        return self.actor.wrapping.make_env()

    def stored_info(self, info: dict[str, Any]) -> dict[str, Any]:
        """Return what a dataset keeps of a single or vector `info`."""
        return {key: value for key, value in info.items() if not key.startswith("_")}


def family_of(policy: Any, env: Any, deterministic: bool) -> Family:
    if is_problem(env):
        return _Problems(adapted(policy, wrapping_of(env), deterministic))
    return _Links(PolicyAdapter(policy, env, deterministic))


class _Links(Family):
    def __init__(self, adapter: PolicyAdapter) -> None:
        super().__init__(adapter.actor)
        self._adapter = adapter
        self.repeats_its_channel = self.task.link.snr_trace is not None

    def classified(self) -> Classified:
        adapter = self._adapter.classified()
        return Classified(adapter.actor, adapter.kind)

    def ends_of_gap(self) -> tuple[float, float] | str:
        reference = of_links.reference_for(self.task)
        if reference.lacks_best:
            return reference.lacks_best
        if reference.gap_closed(0.0) is None:
            return "there is no gap between conventional HARQ and the best policy"
        return reference.conventional.reward, reference.top.reward

    def single_env(self) -> Any:
        return _KeepingTheTruth(self.task, may_set_snr=True)

    def stored_info(self, info: dict[str, Any]) -> dict[str, Any]:
        return super().stored_info(without_snr(info)) | {"cost": 1.0 * info["lost"]}


class _KeepingTheTruth(CensoredEnv):
    """Wrappers learn a block's outcome only as its feedback arrives. A dataset has it in place."""

    def _send(self, action: Any) -> Any:
        self._last_step = super()._send(action)
        return self._last_step


class _Problems(Family):
    def classified(self) -> Classified:
        if isinstance(self.actor.policy, LookupPolicy) and self.actor.wrapping.is_bare:
            return Classified(self.actor, PolicyKind.STOCHASTIC)  # its generator is no memory
        return classify(self.actor)

    def ends_of_gap(self) -> tuple[float, float] | str:
        reference = of_problems.reference_for(self.task)
        try:
            best = reference.best
        except InputError as error:
            return str(error)
        lowest = reference.figures_of(reference.zero)
        if lowest is None or reference.gap_closed(ProblemEstimate(best.figures, self.task)) is None:
            return f"the baseline '{reference.zero}' is the best policy, or cannot keep the limit"
        return lowest.reward, best.reward
