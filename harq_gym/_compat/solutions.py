"""The results of `solve` that commits 5644fbb and d297ef4 pickled, each of a class of its own."""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, Record
from harq_gym.mdp.policy_evaluation import CORRECTED, SOLVED
from harq_gym.mdp.states import States
from harq_gym.mdp.transitions import LongRun
from harq_gym.policies.lookahead import LookaheadPolicy
from harq_gym.solvers.methods import method_for
from harq_gym.solvers.solution import FITTED, Bound, Solution
from harq_gym.solvers.solving import solve


class OldSolution:
    """It turns into a `Solution`. What that one had not yet worked out, a new solve supplies."""

    def __setstate__(self: Any, old: Record) -> None:
        task = old["_task"]
        inner = old.get("_best")  # which an outage limit has
        throughput, lost, *_ = old["_long_run"]
        run = LongRun(throughput, throughput / task.link.rate, lost)

        def error() -> float:
            if inner:
                return inner.error
            if "_measurement" in old:
                return float(old["_measurement"][-1] @ [1, task.link.loss_penalty])
            known = old["_found"][2] if "_found" in old else old.get("error", old.get("_error"))
            return known or abs(old["reward"] - solve(task).reward) + solve(task).error

        def bound() -> Bound:
            if inner:
                by_duality = Bound(*(part / old["_slack"] for part in inner._bound))
                return min(by_duality, Bound(task.link.max_rate, 0.0), key=sum)
            return solve(task, old.get("_grid"))._bound

        kind = old.get("kind") or method_for(task).kind
        assert kind is not None
        is_refined = isinstance(old["policy"], LookaheadPolicy)
        self.__class__ = Solution
        Solution.__init__(
            self, task, old["policy"], run, old["iterations"], error, bound, kind=kind,
            method=FITTED if kind.is_predicted else CORRECTED if is_refined else SOLVED,
            _charges_penalty=not inner,
        )  # fmt: skip
        self._tables = inner._tables if inner else _tables(old)


def _tables(old: Record) -> dict[str, Array]:
    link = old["_task"].link
    if best := old.get("_optimum"):
        grid = best.states
        states = States(link, grid.edges, grid.midpoints, grid.channels, grid.counters).table()
        return {"states": states, "values": best.h, "distribution": best.long_run[-1]}
    if layout := old.get("_layout"):
        centres = layout.channel.centres
        h = old["_plan"][1].ravel()
        states = np.c_[layout.counters[layout.states[:, 0]], layout.nodes[layout.states[:, 1:]]]
        if len(centres) > 1:
            states = np.c_[np.tile(states, (len(centres), 1)), centres.repeat(len(states))]
        values = (h - h[0]) * (link.rate + link.loss_penalty)
        return {"states": states, "values": values, "distribution": old["_long_run"][-1]}
    return {}
