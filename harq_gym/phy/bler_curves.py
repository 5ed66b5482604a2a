"""The block error rate (BLER) of each format's first transmission, against a steady SNR.

The waterfall is taken to be Gaussian in decibels, with a median and a spread that are fitted to
real words by maximum likelihood. Each pass sends its words around the fit of those before.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr, ndtri

from harq_gym._runtime import Array, Progress, cached
from harq_gym.link.modulation import qam_curve, snr_for_capacity
from harq_gym.link.records import Block, State
from harq_gym.phy.coded import Coded

WORDS = 3200  # of each format, for blocks of up to 264 symbols; longer ones are sharper
_LANES_PER_FORMAT = 16
_PASSES = (0.05, 0.15, 0.8)
_FIRST_SPAN_DB = (-2.0, 12.0)
_SPAN_IN_SPREADS = (-1.5, 2.8)
_NEVER_DB = 200.0  # the median of a format that does not decode in one round
_SEED = 38_211


class BlerCurves(NamedTuple):
    median_db: Array
    spread_db: Array

    def bler(self, index: Array, snr: Array) -> Array:
        return ndtr((self.median_db[index] - 10 * np.log10(snr)) / self.spread_db[index])

    def snrs_for(self, bler: float | Array) -> Array:
        return 10 ** ((self.median_db - self.spread_db * ndtri(bler)) / 10)


@lru_cache(maxsize=16)
def bler_curves(coded: Coded) -> BlerCurves:
    if coded.plain_blocks != [coded]:
        parts = [bler_curves(each) for each in coded.plain_blocks]
        return BlerCurves(*map(np.concatenate, zip(*parts, strict=True)))
    words = WORDS * min(264 / coded.blocklength, 1) ** 0.5
    key = [coded.formats, coded.blocklength, coded.codes, words]
    return BlerCurves(**cached("bler", key, lambda: _measure(coded, words)._asdict()))


def _measure(coded: Coded, words: float) -> BlerCurves:
    rng = np.random.default_rng(_SEED)
    count = len(coded.formats)
    index = np.tile(np.arange(count), _LANES_PER_FORMAT)
    receiver = coded.receiver([rng], len(index))
    everywhere = np.ones(len(index), bool)

    def decodes(snr_db: Array) -> Array:
        state = State(*np.zeros((6, len(index))))
        thresholds = np.zeros((2, len(index)))
        unused = Block(*np.zeros((len(Block._fields), len(index)), np.int64))
        sent = unused._replace(snr=10 ** (snr_db / 10), p=np.ones(len(index)), rate_index=index)
        receiver.judge(state, sent, (thresholds[0], thresholds[1]), ~everywhere, everywhere)
        return thresholds[0] < 0

    centre = _capacity_limits_db(coded)
    scale = np.ones(count)
    span = _FIRST_SPAN_DB
    tried = []
    decoded = []
    with Progress("measuring the code's BLER curves", len(_PASSES)) as progress:
        for part in progress.each(_PASSES):
            for _ in range(int(np.ceil(part * words / _LANES_PER_FORMAT))):
                tried.append(centre[index] + scale[index] * rng.uniform(*span, len(index)))
                decoded.append(decodes(tried[-1]))
            by_format = (np.reshape(each, (-1, count)).T for each in (tried, decoded))
            centre, scale = np.transpose(list(map(_fit, *by_format)))
            span = _SPAN_IN_SPREADS
    return BlerCurves(centre, scale)


def _capacity_limits_db(coded: Coded) -> Array:
    bits = [(f.information_bits / coded.blocklength, f.bits_per_symbol) for f in coded.formats]
    snrs = [snr_for_capacity(min(rate, 0.98 * most), qam_curve(most)) for rate, most in bits]
    return 10 * np.log10(snrs)


def _fit(snr_db: Array, decoded: Array) -> tuple[float, float]:
    """The median and the spread."""
    if np.count_nonzero(decoded) < 0.05 * len(decoded):  # more than lucky guesses would
        return _NEVER_DB, 1.0

    def misfit(guess: Array) -> float:
        z = np.where(decoded, 1, -1) * (snr_db - guess[0]) / np.exp(guess[1])
        # A weak pull keeps the spread above 0 where few words are cleanly split.
        return -log_ndtr(z).sum() + (guess[1] + 1) ** 2

    start = np.array([np.quantile(snr_db, 1 - decoded.mean()), 0.0])
    median, log_spread = minimize(misfit, start).x
    return median, np.exp(log_spread)
