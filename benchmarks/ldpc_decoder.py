"""Our LDPC decoder beside Sionna's, what its stall rule costs, and the environment's speed.

python benchmarks/ldpc_decoder.py      # about five minutes; needs the phy extra

One thread is timed by its CPU time. The figures for several need an otherwise idle machine.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numba
import numpy as np
import torch
from scipy.optimize import brentq
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Demapper, Mapper

import harq_gym
from harq_gym._runtime.types import Array
from harq_gym.phy import Ldpc, formats
from harq_gym.phy.code import ITERATIONS
from harq_gym.phy.columns import new_columns
from harq_gym.phy.decoder import MAX_LLR, PER_NAT, STALL, decode, new_workspace
from harq_gym.phy.encoder import encode
from harq_gym.phy.qam import new_modem, transmit
from harq_gym.phy.threads import run_parts, thread_count

RATE, SYMBOLS, BITS_PER_SYMBOL = 4, 264, 6
SNR_DB = 13.8  # where a tenth of the words fail
WORDS, SIONNAS_BATCHES = 512, (16, 64)
CODE = Ldpc(RATE, SYMBOLS, BITS_PER_SYMBOL).code
ENCODER = LDPC5GEncoder(CODE.payload, SYMBOLS * BITS_PER_SYMBOL, BITS_PER_SYMBOL)
# Rate, symbols and bits a symbol: the link above, then short and long codes at both extremes.
STALL_LINKS = [
    (RATE, SYMBOLS, BITS_PER_SYMBOL), (0.4, 100, 2), (3, 24, 6), (1.85, 100, 2), (0.4, 2500, 2),
    (7.4, 1000, 8),
]  # fmt: skip
STALL_STEP_DB = 0.05


def timed(work: Callable[[], Any], repeats: int = 1, threads: int = 1) -> tuple[float, Any]:
    clock, seconds = time.process_time if threads == 1 else time.perf_counter, []
    for _ in range(repeats):
        start, result = clock(), work()
        seconds.append(clock() - start)
    return min(seconds), result


@numba.njit(nogil=True)
def decode_all(code: Any, soft: Array, decoded: Array, work: Any) -> None:
    for word in range(len(soft)):
        decode(code, soft[word], decoded[word], work)


def as_soft_buffers(llrs: torch.Tensor) -> Array:
    soft, ours = np.zeros((len(llrs), CODE.buffer), np.int16), -llrs[:, ENCODER.out_int_inv].numpy()
    soft[:, : ENCODER.n] = np.rint(PER_NAT * ours).clip(-MAX_LLR, MAX_LLR)
    return soft


def our_decoded(soft: Array, threads: int) -> Array:
    decoded = np.zeros((len(soft), CODE.payload), np.uint8)
    parts = list(zip(np.array_split(soft, threads), np.array_split(decoded, threads), strict=True))
    run_parts(lambda part: decode_all(CODE, *parts[part], new_workspace(CODE)), threads)
    return decoded


def sionnas_decoded(decoder: Any, llrs: torch.Tensor, batch: int) -> Array:
    return torch.cat([decoder(part) for part in llrs.split(batch)]).numpy()


def decoders() -> None:
    rng, threads = np.random.default_rng(0), thread_count()
    torch.set_num_threads(1)
    payloads = rng.integers(2, size=(WORDS, CODE.payload))
    sent = Mapper("qam", BITS_PER_SYMBOL)(ENCODER(torch.tensor(payloads, dtype=torch.float32)))
    noise = torch.complex(*torch.tensor(rng.standard_normal((2, WORDS, SYMBOLS), np.float32)))

    def llrs_at(snr_db: float) -> torch.Tensor:
        power, demapper = 10 ** (-snr_db / 10), Demapper("app", "qam", BITS_PER_SYMBOL)
        return demapper(sent + noise * (power / 2) ** 0.5, torch.tensor(power))

    def errors(decoded: Array) -> float:
        return float((decoded != payloads).any(axis=1).mean())

    llrs = llrs_at(SNR_DB)
    print(f"{WORDS} words at {SNR_DB} dB, at most {ITERATIONS} iterations\n")
    print(
        "| Decoder | Block errors | Words a second | Ours is faster by | Ours needs more SNR by |"
    )
    print("| --- " * 5 + "|")
    for count in sorted({1, threads}, reverse=True):  # Sionna's meets the last
        ours, decoded = timed(partial(our_decoded, as_soft_buffers(llrs), count), 20, count)
        print(f"| Ours, threads: {count} | {errors(decoded):.3f} | {WORDS / ours:,.0f} | | |")
    for schedule in ("layered", "flooding"):
        decoder = LDPC5GDecoder(ENCODER, cn_schedule=schedule, num_iter=ITERATIONS)
        per_word = {b: timed(partial(decoder, llrs[:b]))[0] / b for b in SIONNAS_BATCHES}
        batch = min(per_word, key=per_word.__getitem__)
        theirs, decoded = timed(partial(sionnas_decoded, decoder, llrs, batch))
        target = errors(decoded)

        def excess(snr_db: float, target: float = target) -> float:
            return errors(our_decoded(as_soft_buffers(llrs_at(snr_db)), 1)) - target

        gap = brentq(excess, SNR_DB - 1, SNR_DB + 1, xtol=0.005) - SNR_DB
        cells = f"{target:.3f} | {WORDS / theirs:,.0f} | {theirs / ours:,.0f}x | {gap:.2f} dB"
        print(f"| Sionna's, {schedule} | {cells} |", flush=True)


def block_error_rate(part: Ldpc, words: int, stall: int, snr_db: float) -> float:
    """Of first transmissions. Every call has the same payloads and noise."""
    rng, code, errors = np.random.default_rng(0), part.code, 0
    work, modem = new_workspace(code, stall), new_modem(part.bits_per_symbol, part.blocklength)
    buffer, decoded = np.zeros(code.buffer, np.uint8), np.zeros(code.payload, np.uint8)
    columns = new_columns(code)
    for _ in range(words):
        payload, soft = (
            rng.integers(2, size=code.payload, dtype=np.uint8),
            np.zeros(code.buffer, np.int16),
        )
        noise = rng.standard_normal(2 * part.blocklength, np.float32)
        encode(code, payload, buffer, columns)
        transmit(buffer, 0, 10 ** (snr_db / 10), noise, soft, modem)
        decode(code, soft, decoded, work)
        errors += not np.array_equal(decoded, payload)
    return errors / words


def throughput(part: Ldpc, blocks: int, stall: int, snr_db: float) -> float:
    """At p = 0.4 under Rayleigh fading, so with partial blocks and soft combining."""
    modulation = "qpsk" if part.bits_per_symbol == 2 else f"{2**part.bits_per_symbol}qam"
    link = harq_gym.Link(
        code="ldpc", modulation=modulation, rate=part.rate, blocklength=part.blocklength,
        snr_db=snr_db,
    )  # fmt: skip
    with patch.object(formats, "new_workspace", partial(new_workspace, stall=stall)):
        return harq_gym.simulate(harq_gym.fixed_policy(link, "ts", 0.4), link, blocks).throughput


def snr_db_for(part: Ldpc, words: int, target: float) -> float:
    shannon_db = 10 * np.log10(2**part.rate - 1)
    errors = partial(block_error_rate, part, words, -1)
    return brentq(lambda db: errors(db) - target, shannon_db, shannon_db + 7, xtol=0.02)


def stall_cost_db(figure: Callable[[int, float], float], snr_db: float) -> float:
    """What the rule does to a figure, over that figure's slope without the rule."""
    stalling, patient = figure(STALL, snr_db), figure(-1, snr_db)
    weaker = figure(-1, snr_db - STALL_STEP_DB)
    return STALL_STEP_DB * np.log(stalling / patient) / np.log(weaker / patient) + 0.0  # never -0.0


def stall_rule() -> None:
    print("\nWhat the stall rule costs, in dB\n")
    print("| Payload bits | Code rate | Words | At 10% BLER | At 1% BLER | HARQ under fading |")
    print("| --- " * 6 + "|")
    for part in (Ldpc(*link) for link in STALL_LINKS):
        words = 40_000 if part.payload < 300 else 10_000
        snrs_db = [snr_db_for(part, words // 10, target) for target in (0.1, 0.01)]
        costs = [stall_cost_db(partial(block_error_rate, part, words), db) for db in snrs_db]
        costs.append(stall_cost_db(partial(throughput, part, 3 * words), snrs_db[0]))
        cells = " | ".join(f"{cost:.3f}" for cost in costs)
        code_rate = part.rate / part.bits_per_symbol
        print(f"| {part.payload} | {code_rate:.2f} | {words:,} | {cells} |", flush=True)


def environments() -> None:
    print(f"\nThreads: {thread_count()}\n\n| Lanes | Blocks a second, at p = 0.4 |\n| --- | --- |")
    link: dict[str, Any] = {"code": "ldpc", "modulation": "64qam", "snr_db": 17}
    for lanes, steps in ((1, 2000), (256, 50)):
        env: Any = gym.make("MultiPacketHARQ-v0", max_episode_steps=-1, **link)
        action = harq_gym.fixed_policy(env, "ts", 0.4).predict(env.reset(seed=0)[0])[0]
        if lanes > 1:
            env, action = (
                gym.make_vec("MultiPacketHARQ-v0", lanes, **link),
                np.array([action] * lanes),
            )
            env.reset(seed=0)

        def stepping(env: Any = env, actions: Any = (action,) * steps) -> None:
            for each in actions:
                env.step(each)

        seconds, _ = timed(stepping, 5, min(lanes, thread_count()))
        print(f"| {lanes} | {lanes * steps / seconds:,.0f} |")


if __name__ == "__main__":
    decoders()
    stall_rule()
    environments()
