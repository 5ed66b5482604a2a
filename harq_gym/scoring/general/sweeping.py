"""What `sweep` returns for a problem."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from harq_gym._runtime import Progress, checks
from harq_gym.interop.problems import ProblemWrapping
from harq_gym.protocol.definition import Definition
from harq_gym.scoring.evaluation import Sampling
from harq_gym.scoring.general.comparison import ProblemComparison
from harq_gym.scoring.tables import Row, Shown, Table
from harq_gym.scoring.wording import header_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def swept(
    policies: Mapping[str, Any], wrapping: ProblemWrapping, snrs_db: Sequence[float],
    deterministic: bool, sampling: Sampling, baselines: Any,
) -> "ProblemSweep":  # fmt: skip
    definition = wrapping.task
    problems = [definition.problem.with_arguments(snr_db=each) for each in snrs_db]  # checked first
    by_snr = {}
    with Progress("sweeping", len(problems)) as progress:
        for snr_db, problem in zip(snrs_db, progress.each(problems), strict=True):
            at = replace(wrapping, task=Definition.of(problem).limited_to(definition.max_cost))
            by_snr[float(snr_db)] = ProblemComparison(
                policies, at, deterministic, sampling, baselines
            )
    return ProblemSweep(by_snr)


class ProblemSweep(Shown):
    """A comparison at each of several SNRs. It prints as a table.

    Attributes:
        rows: Those of each comparison, with its `snr_db`.
    """

    def __init__(self, by_snr: Mapping[float, ProblemComparison]) -> None:
        self._by_snr = dict(by_snr)
        self._first = next(iter(by_snr.values()))
        self.title = re.sub(r"snr_db=[^,)]*", "snr_db=...", self._first.title)
        self.rows: list[Row] = [
            {"snr_db": snr_db, **row} for snr_db, each in by_snr.items() for row in each.rows
        ]

    def plot(self, kind: str | None = None) -> "Figure":
        """Return a matplotlib figure of one column against the SNR: by default the first."""
        from harq_gym.plots.figures import draw_against_snr  # here, since it loads matplotlib

        keys = self._first.columns()
        key = checks.choice("kind", kind or keys[0], keys)
        curves: dict[str, list[tuple[float, float]]] = {}
        for row in sorted(self.rows, key=lambda row: row["snr_db"]):
            name = row["policy"] if row.get("upper_bound") is None else row["kind"]
            name += ", over the limit" if row["keeps_limit"] is False else ""
            if row[key] is not None:
                curves.setdefault(name, []).append((row["snr_db"], row[key]))
        return draw_against_snr(curves, header_of(key), self.title)

    def table(self) -> Table:
        lines = [
            [name, f"{snr_db:g}", *cells]
            for snr_db, each in self._by_snr.items()
            for name, *cells in each.lines()
        ]
        by_snr = {snr_db: list(each.notes()) for snr_db, each in self._by_snr.items()}
        common = [note for note in self._first.notes() if all(note in n for n in by_snr.values())]
        notes = [
            f"At {snr_db:g} dB: {note}"
            for snr_db, own in by_snr.items()
            for note in own
            if note not in common
        ]
        headers = ["policy", *map(header_of, ["snr_db", *self._first.columns()])]
        return Table(self.title, headers, lines, common + notes)

    def _rows_with_link(self) -> list[Row]:
        return self.rows

    def _csv_columns(self) -> Sequence[str]:
        return "snr_db", *self._first._csv_columns()
