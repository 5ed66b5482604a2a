"""Finding the problem inside a user's environment, and adapting a policy to it."""

from dataclasses import dataclass
from typing import Any

from harq_gym._runtime import InputError, checks
from harq_gym.envs.base import ActsOnTask
from harq_gym.envs.reservation import refuse_if_reserved
from harq_gym.envs.task import Task
from harq_gym.interop.steps import sb3_training
from harq_gym.interop.steps.adapt import Adapted, adapt
from harq_gym.interop.steps.unwrap import Wrapping
from harq_gym.interop.steps.wrappers import layers_of
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT, refuse_subclass, task_of
from harq_gym.protocol.definition import Definition
from harq_gym.protocol.envs import ActsOnProblem, ProblemEnv, ProblemVectorEnv
from harq_gym.protocol.problem import Problem
from harq_gym.protocol.spaces import Encoding, observation_space
from harq_gym.registry import PROBLEM_IDS

#: What an environment of this package is made from.
AnyTask = Task | Definition


@dataclass(frozen=True, eq=False)
class ProblemWrapping(Wrapping):
    """The `Wrapping` of a problem's environment."""

    task: Definition

    @staticmethod
    def recognise(env: Any) -> Definition | None:
        return env.definition if isinstance(env, ActsOnProblem) else None

    @classmethod
    def home_of(cls, model: Any) -> "ProblemWrapping | None":
        """Return the wrapping in which a Stable-Baselines3 model was trained, or None."""
        return sb3_training.home_of(model, cls)

    def make_env(self, lanes: int | None = None) -> Any:
        return ProblemEnv(self.task) if lanes is None else ProblemVectorEnv(self.task, lanes)

    def arguments(self) -> dict[str, Any]:
        return {"the problem": self.task}

    def interface(self) -> dict[str, Any]:
        """An entry is scaled from its variable's range, so it means the same only in that range."""
        definition = self.task
        return {
            "observation_names": definition.observation_names,
            "observation_ranges": definition.state.ranges[definition.observed].tolist(),
            "action_names": definition.actions.names,
            "action_ranges": definition.actions.ranges.tolist(),
        }

    def check(self, layer: Any, for_copies: bool) -> None:
        if for_copies and isinstance(layer, ActsOnProblem):
            refuse_subclass(layer)


def is_problem(env: Any) -> bool:
    """Return whether this is a `Problem`, or an environment of one, however it is wrapped."""
    if isinstance(env, type) and issubclass(env, Problem):
        raise InputError(f"env is the class {env.__name__}: call it, as in {env.__name__}()")
    if isinstance(env, Problem | Definition | ProblemWrapping):
        return True
    _, innermost = layers_of(env)
    core = getattr(innermost, "native", innermost)
    if isinstance(core, ActsOnProblem | ActsOnTask):
        return isinstance(core, ActsOnProblem)
    if hasattr(core, "envs"):
        return is_problem(core.envs[0])
    if hasattr(core, "processes"):  # its lanes live in worker processes
        call = getattr(core, "call", None) or core.env_method
        return all(call("has_wrapper_attr", "definition"))
    return False


def wrapping_of(env: Any, for_copies: bool = True) -> ProblemWrapping:
    """Take apart what `is_problem`. A problem itself stands for its usual environment."""
    if isinstance(env, Problem):
        env = Definition.of(env)
    if isinstance(env, Definition):
        env = ProblemWrapping(env, USUAL_TIME_LIMIT, USUAL_TIME_LIMIT)
    wrapping = env if isinstance(env, ProblemWrapping) else ProblemWrapping.of(env, for_copies)
    if for_copies:
        refuse_if_reserved(wrapping.task)
    return wrapping


def adapted(policy: Any, wrapping: ProblemWrapping, deterministic: bool) -> Adapted:
    """Return the policy as it acts in the problem, through these wrappers or through its own."""
    definition = wrapping.task
    _check_made_for(getattr(policy, "_made_for", {}), definition)
    if hasattr(policy, "_wrapped_env"):  # a model from a file, which brings its own wrappers
        wrapping = wrapping_of(policy._wrapped_env(wrapping.make_env))
    spaces = observation_space(definition), Encoding(definition.actions).space()
    return adapt(policy, *spaces, wrapping, checks.flag("deterministic", deterministic))


def _check_made_for(made_for: dict[str, Any], definition: Definition) -> None:
    """Refuse one of our own policies where its spaces would mean something else.

    A link's policy may act in a user's problem, which could well have the link's spaces.
    """
    is_of_a_problem = "observation_names" in made_for
    if made_for and (is_of_a_problem or definition.env_id in PROBLEM_IDS):
        for name, value in definition.interface.items():
            if made_for.get(name) != value:
                raise InputError(f"policy was not made for {name}={value!r}, which env has")


def any_task_of(env: Any) -> AnyTask:
    """Return the problem or the link's task behind any environment of this package."""
    return wrapping_of(env, for_copies=False).task if is_problem(env) else task_of(env)


def limited(definition: Definition, grid: Any, max_outage: Any, max_cost: Any) -> Definition:
    """Return the definition under the limit that the arguments of `solve` or `compare` set."""
    refuse_for_problems(grid=grid)
    if max_outage is not None:
        if max_cost is not None:
            raise InputError("max_outage and max_cost set the same limit, so leave out one")
        return Definition.of(definition.problem.limited_to(max_outage))
    return definition.limited_to(max_cost)


def refuse_for_problems(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None and value is not False:
            raise InputError(f"{name} is for a link, and has no meaning for a problem")


def refuse_max_cost(max_cost: Any) -> None:
    if max_cost is not None:
        raise InputError("max_cost is for a problem: limit a link by max_outage")
