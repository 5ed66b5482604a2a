"""The links that `random_links.py` checks. Each follows from a seed and its number."""

from typing import Any

import numpy as np

Arguments = dict[str, Any]

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def one_of(rng: np.random.Generator, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def random_link(seed: int, number: int) -> tuple[str, Arguments]:
    """An environment's id, and the arguments of `gym.make`."""
    rng = np.random.default_rng([seed, number])
    has_rates = rng.random() < 0.7
    is_one_bit = rng.random() < 0.35
    env_id = f"MultiPacketHARQ{'Rate' * has_rates}{'OneBit' * is_one_bit}-v0"
    if rng.random() < 0.03:
        return env_id, _real_bits(rng, has_rates)

    link: Arguments = {"max_rounds": one_of(rng, 1, 2, 2, 2, 3, 4)}
    link["snr_db"] = one_of(rng, -30, -10, 40, 65, *rng.uniform(-3, 32, 12).round(1).tolist())
    link["modulation"] = one_of(rng, *["gaussian"] * 3, *BITS_PER_SYMBOL)
    link |= _chosen_rates(rng, link) if has_rates else _fixed_rate(rng, link, is_one_bit)
    if rng.random() < 0.15:
        link["decoding_spread"] = one_of(rng, 0.01, 0.1, 0.3)
    if rng.random() < 0.15:
        link["loss_penalty"] = one_of(rng, 0.5, 4, 30)
    if rng.random() < 0.15:
        link["actions"] = one_of(rng, "discrete", "scores")
    if rng.random() < 0.12 and link["max_rounds"] < 3:
        link |= _moving_mean(rng)
    if has_rates and rng.random() < 0.45:
        link = _with_real_csi(rng, link)
    return env_id, link


def _random_rate(rng: np.random.Generator, link: Arguments) -> float:
    """Half the time a constellation's top, a half or a multiple of it, or a hair from those."""
    top = BITS_PER_SYMBOL.get(link["modulation"])
    if top and rng.random() < 0.5:
        rate = top * one_of(rng, 0.5, 1, 1, 2, 3) + one_of(rng, 0, 0, -0.001, -0.01, 0.01)
    else:
        rate = one_of(rng, 0.01, 16, *rng.uniform(0.2, 9, 14).round(2).tolist())
    return round(min(rate, 16), 3)


def _chosen_rates(rng: np.random.Generator, link: Arguments) -> Arguments:
    chosen = {"csi_correlation": one_of(rng, 0, 0.5, 0.9, 0.9, 0.98, 0.999)}
    chosen["joint"] = one_of(rng, "ts", "ts", "none")
    if chosen["joint"] == "none":
        chosen["max_rounds"] = one_of(rng, 1, 2, 2, 3, 6, 20)
    has_pairs = chosen["joint"] == "ts" and link["max_rounds"] > 2
    if has_pairs or rng.random() < 0.6:  # or else the default rates
        count = one_of(rng, 1, 2, 4, 7)
        chosen["rates"] = list({_random_rate(rng, link) for _ in range(count)})
    return chosen


def _fixed_rate(rng: np.random.Generator, link: Arguments, is_one_bit: bool) -> Arguments:
    fixed = {"rate": _random_rate(rng, link), "joint": one_of(rng, "ts", "ts", "sc", "both")}
    fixed |= one_of(
        rng,
        *[{}] * 4,
        {"fading": "none"},
        {"fading": "rician", "fading_shape": one_of(rng, 0, 5, 100)},
        {"fading": "nakagami", "fading_shape": one_of(rng, 0.5, 3)},
        {"correlation": one_of(rng, 0.5, 0.99), "max_rounds": min(link["max_rounds"], 2)},
    )
    if not is_one_bit and rng.random() < 0.2:
        fixed["feedback_bits"] = one_of(rng, 1, 3)
    return fixed


def _moving_mean(rng: np.random.Generator) -> Arguments:
    trace = {"snr_trace": rng.normal(10, 1, 5).round(1).tolist(), "trace_hold": 200}
    return one_of(rng, {"snr_spread_db": 1}, {"snr_spread_db": 1, "show_snr": True}, trace)


def _with_real_csi(rng: np.random.Generator, link: Arguments) -> Arguments:
    """Add some of: a channel with memory, a late, rounded or biased report, and HARQ processes."""
    log = np.cumsum(rng.normal(0, 1.5, one_of(rng, 3, 400))).round(1) % 30
    channel = one_of(
        rng,
        {},
        *[{"correlation": one_of(rng, 0.1, 0.9, 0.99)}] * 2,
        *[{"doppler": one_of(rng, 0.002, 0.02, 0.1, 0.5)}] * 2,
        {"snr_trace": log.tolist(), "fading": "none", "snr_spread_db": 0},
    )
    if channel:
        channel["csi_correlation"] = None
        channel["csi_delay"] = one_of(rng, 1, 1, 2, 4, 64)
        channel["csi_period"] = one_of(rng, 1, 1, 1, 1, 5, 320)
    return (link | channel) | {
        "harq_processes": one_of(rng, 1, 2, 4, 16),
        "cqi_table": one_of(rng, None, None, None, 1, 2),
        "csi_bias_db": one_of(rng, *[0] * 6, -3, 20),
        "csi_bias_spread_db": one_of(rng, *[0] * 6, 6),
    }


def _real_bits(rng: np.random.Generator, has_rates: bool) -> Arguments:
    link = {"code": "ldpc", "blocklength": 96, "max_rounds": one_of(rng, 1, 2, 2)}
    link["snr_db"] = one_of(rng, -5, 6, 14, 35)
    if has_rates:
        return link | {
            "mcs_table": one_of(rng, 1, 2),
            "csi_correlation": one_of(rng, 0, 0.9, 0.999),
        }
    return link | {"modulation": "16qam", "rate": one_of(rng, 1, 2.5, 3.8)}


def planner_link(seed: int, number: int) -> tuple[str, Arguments]:
    """A link that only the planner can take. They are of four kinds in turn."""
    rng = np.random.default_rng([seed, number, 1])
    env_id = f"MultiPacketHARQRate{one_of(rng, '', 'OneBit', 'OneBit')}-v0"
    link: Arguments = {
        "joint": one_of(rng, "ts", "ts", "none"),
        "csi_delay": one_of(rng, 1, 2, 4, 4, 8, 20),
        "harq_processes": one_of(rng, 1, 1, 4, 8, 16),
        "cqi_table": one_of(rng, None, 1, 2),
        "max_outage": one_of(rng, None, None, None, 0.01, 0.05),
    }
    if link["joint"] == "none":
        link["max_rounds"] = one_of(rng, 1, 2, 4)
    kind = number % 4
    if kind == 0:
        log = _changing_log(rng).round(2).tolist()
        period = one_of(rng, 1, 1, 1, 5)
        return env_id, link | {"snr_trace": log, "fading": "none", "csi_period": period}
    link["snr_db"] = round(rng.uniform(0, 26), 1)
    link["doppler"] = float(f"{10 ** rng.uniform(-3.5, -1):.2g}")
    if kind == 1:  # the CQI often stands at its top
        link |= {"snr_db": round(rng.uniform(19, 34), 1), "cqi_table": one_of(rng, 1, 1, 2)}
    elif kind == 2:
        link["csi_period"] = one_of(rng, 4, 10, 20, 40, 80, 320)
    else:
        link |= one_of(
            rng,
            {"csi_bias_spread_db": 4},
            {"csi_bias_db": one_of(rng, -6, 3)},
            {"snr_spread_db": 6},
            {"modulation": "64qam"},
            {"decoding_spread": 0.1},
            {"doppler": None, "correlation": 0.95, "csi_period": 2},
        )
    return env_id, link


def _changing_log(rng: np.random.Generator) -> np.ndarray:
    """Up to four stretches in dB, each with a level and a kind of fading of its own."""
    rows = one_of(rng, 200, 200, 1000, 4000)
    count = one_of(rng, 1, 2, 2, 4)
    blocks = np.arange(rows // count)
    stretches = []
    for _ in range(count):
        # A few paths that arrive from random sides, one of which may be in the line of sight.
        shifts = 10 ** rng.uniform(-3, -0.7) * np.cos(rng.uniform(0, np.pi, 12))
        phases = 2 * np.pi * (np.outer(blocks, shifts) + rng.random(12))
        gain = np.exp(1j * phases).sum(axis=1) / np.sqrt(12) + one_of(rng, 0, 0, 2)
        fading_db = 20 * np.log10(np.abs(gain))
        walk_db = np.cumsum(rng.normal(0, rng.uniform(0.05, 0.4), len(blocks)))
        noise_db = rng.normal(0, one_of(rng, 0, 0.3, 2), len(blocks))
        stretches.append(rng.uniform(0, 38) + one_of(rng, fading_db, fading_db, walk_db) + noise_db)
    return np.concatenate(stretches).clip(-30, 50)


def deadline_link(seed: int, number: int) -> tuple[str, Arguments]:
    """Its limits on outage are high enough for a count to check."""
    rng = np.random.default_rng([seed, number, 2])
    link: Arguments = {
        "snr_db": one_of(rng, 0, 60, *rng.uniform(10, 40, 6).round(1).tolist()),
        "rate": one_of(rng, 0.1, 8, *rng.uniform(0.5, 5, 6).round(2).tolist()),
        "deadline": one_of(rng, 1, 2, 2, 3, 3, 4, 5),
        "arrival_rate": one_of(rng, 0.02, 1, *rng.uniform(0.2, 0.95, 4).round(2).tolist()),
    }
    link |= one_of(rng, {}, {}, {}, {"joint": "none"}, {"joint": "none", "combining": "chase"})
    link |= one_of(
        rng,
        *[{}] * 3,
        {"fading": "nakagami", "fading_shape": 100},
        {"fading": "rician", "fading_shape": one_of(rng, 1, 20)},
        {"fading": "nakagami", "fading_shape": one_of(rng, 0.5, 3)},
    )
    link |= one_of(
        rng,
        {"loss_penalty": one_of(rng, 0.01, 1, 30)},
        {"max_outage": one_of(rng, 0.1, 0.01, 0.001)},
    )
    return f"MultiPacketHARQDeadline{one_of(rng, '', '', 'OneBit')}-v0", link
