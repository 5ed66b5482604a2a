"""The paper's claims, each beside what this package computes. Disagreements are left standing."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from harq_train.paper.plan import JOINTS, ROUNDS
from harq_train.paper.table import Table

_LITTLE = 0.5  # dB


class Claim(NamedTuple):
    claim: str
    paper: str
    ours: str
    agrees: bool


class _Gains:
    """In dB of SNR at the target throughput."""

    def __init__(self, needed: Table) -> None:
        self._needed = needed

    def snr(self, scheme: str, **where: object) -> float:
        (row,) = self._needed.where(scheme=scheme, **where)
        return row["snr_db"]

    def over_1p(self, scheme: str, K: int, joint: str) -> float:
        return self.snr("1p", max_rounds=K) - self.snr(scheme, max_rounds=K, joint=joint)


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{round(value, 2) + 0.0:.2f}" for value in values)


def _near(claim: str, words: str, said: Iterable[float], ours: list[float]) -> Claim:
    """Ours must round to the paper's figure: to whole dB, or to half dB where it gives a half."""
    agrees = all(abs(a - b) <= (0.25 if a % 1 else 0.5) for a, b in zip(said, ours, strict=True))
    return Claim(claim, words, _listed(ours), agrees)


def claims(tables: dict[str, Table]) -> list[Claim]:
    gains = _Gains(tables["snr_needed"])
    return [
        *_multi_bit(gains),
        *_policies(tables["modes"], tables["throughput"]),
        *_one_bit(gains),
        *_feedback_bits(gains, tables["snr_needed"]),
    ]


def _multi_bit(gains: _Gains) -> Iterator[Claim]:
    gap = gains.snr("1p", max_rounds=4) - gains.snr("ergodic")
    gain = {K: [gains.over_1p("multi-bit", K, joint) for joint in JOINTS] for K in ROUNDS}
    yield _near("Conventional HARQ's gap to ergodic capacity", "about 8.5", [8.5], [gap])
    yield Claim("Multi-bit gain, K=2 (TS, SC)", "above 3", _listed(gain[2]), min(gain[2]) > 3)
    yield _near("Multi-bit gain, K=3 (TS, SC)", "about 6", [6, 6], gain[3])
    cuts = ", ".join(f"{value / gap:.0%}" for value in gain[4])
    little_more = all(
        0 <= more - less <= _LITTLE for less, more in zip(gain[3], gain[4], strict=True)
    )
    yield Claim(
        "Multi-bit gain, K=4 (TS, SC)",
        "little more; gap cut by over 60%",
        f"{_listed(gain[4])}; {cuts}",
        little_more and min(gain[4]) > 0.6 * gap,
    )
    leads = [sc - ts for ts, sc in gain.values()]
    ours = f"{min(leads):.2f} to {max(leads):.2f}"
    yield Claim("SC over TS", "always, by under 1", ours, min(leads) > 0 and max(leads) < 1)


def _policies(modes: Table, sweep: Table) -> Iterator[Claim]:
    snrs = modes.column("snr_db")
    with_ts = snrs[modes.column("ts_given_pending") > 0]
    ours = f"at {', '.join(map(str, with_ts))} dB" if len(with_ts) else "never"
    yield Claim("TS chosen where SC is allowed (K=2)", "never", ours, not len(with_ts))

    last = snrs[modes.column("drop_given_pending") > 0].max()
    first_without = snrs[snrs > last].min()
    ours = f"at {last} dB, not from {first_without}"
    yield Claim("Dropping is used (K=2)", "below 18 dB", ours, bool(last < 18 <= first_without + 1))

    rounds = [row["iterations"] for row in sweep if "iterations" in row]
    ours = f"{min(rounds)} to {max(rounds)}"
    yield Claim("Policy iteration from all-1P", "under 4 rounds", ours, max(rounds) < 4)


def _one_bit(gains: _Gains) -> Iterator[Claim]:
    for joint, words, said in (("ts", "2.5, 4", [2.5, 4]), ("sc", "none, 3", [0.0, 3])):
        ours = [gains.over_1p("unique-action", K, joint) for K in (2, 4)]
        yield _near(f"One-bit, unique action, {joint.upper()} (K=2, K=4)", words, said, ours)
    for scheme, where in (("beliefs-model", "in that model"), ("beliefs-true", "on the true link")):
        claim = f"One-bit, closed-form beliefs, SC, K=2, {where}"
        yield _near(claim, "about 1.5", [1.5], [gains.over_1p(scheme, 2, "sc")])


def _feedback_bits(gains: _Gains, needed: Table) -> Iterator[Claim]:
    for row in sorted(needed.where(scheme="controller"), key=lambda row: row["max_rounds"]):
        link = {"max_rounds": row["max_rounds"], "joint": row["joint"]}
        ours = [row["snr_db"] - gains.snr("quantised", feedback_bits=b, **link) for b in (3, 4)]
        claim = f"3 and 4 AMI bits over one-bit, {row['joint'].upper()}, K={row['max_rounds']}"
        yield Claim(claim, "1 to 2", _listed(ours), all(1 <= value <= 2 for value in ours))
