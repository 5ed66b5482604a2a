"""The parts of a link, and how its arguments choose them."""

from typing import Any, NamedTuple

from harq_gym._runtime import InputError
from harq_gym.link.arguments import BITS_PER_SYMBOL
from harq_gym.link.channel import Channel, GaussMarkov, Independent, Recorded
from harq_gym.link.cqi import Cqi
from harq_gym.link.decoder import Decoder
from harq_gym.link.fading import Law, Rayleigh
from harq_gym.link.jakes import Jakes
from harq_gym.link.mcs import most_bits_per_symbol
from harq_gym.link.mean_snr import Spread, Steady
from harq_gym.link.modulation import Input, input_with
from harq_gym.link.report import Delayed, Outdated, Report
from harq_gym.link.snrs import WithSnrs, decibels


class Parts(NamedTuple):
    """The environments and the solver know a link through these, and its R, K and penalty."""

    fading: Law  # the distribution of the SNR, up to a scale
    channel: Channel  # how the SNR moves from block to block
    mean: Steady  # how its mean moves
    input: Input  # what a block carries at an SNR
    decoder: Decoder  # when a packet gets through
    report: Report | None = None  # what the transmitter is told of the SNR; None at a fixed rate
    cqi: Cqi | None = None  # how that report is rounded; None if it is not


def choose_parts(link: WithSnrs, decoder: Decoder, given: dict[str, Any]) -> Parts:
    """Return the parts that are `given`, and for the others those that the arguments choose."""
    fading = given.get("fading") or link._law
    channel = given.get("channel") or _channel(link, fading)
    return Parts(
        fading=fading,
        channel=channel,
        mean=given.get("mean") or _mean(link),
        input=given.get("input") or _input(link),
        decoder=decoder,
        report=given.get("report") or _report(link, channel),
        cqi=given.get("cqi") or _cqi(link, decoder),
    )


def _channel(link: WithSnrs, fading: Law) -> Channel:
    # Subtracting in dB leaves measured values exactly as they are when snr_db is their mean.
    scale = 10 ** ((link.snr_db - decibels(fading.mean())) / 10)
    if link._plays_log:
        return Recorded(link._trace())
    if link.doppler:
        return Jakes(link.doppler, scale)
    if link.correlation:
        return GaussMarkov(link.correlation, scale)
    return Independent(fading, scale)


def _mean(link: WithSnrs) -> Steady:
    if link._trace_db is not None and not link._plays_log:
        return link._trace()
    if link.snr_spread_db:
        return Spread(link.snr_db, link.snr_spread_db)
    return Steady(link.snr_db)


def _input(link: WithSnrs) -> Input:
    if link.mcs_table:
        return input_with(most_bits_per_symbol(link.mcs_table))
    return input_with(BITS_PER_SYMBOL[link.modulation])


def _report(link: WithSnrs, channel: Channel) -> Report | None:
    if not link.rates:
        return None
    if channel.has_memory:
        return Delayed(link.csi_delay, link.csi_period)
    is_rayleigh = type(channel) is Independent and type(channel.law) is Rayleigh
    if not is_rayleigh or link.csi_correlation is None:
        raise InputError(
            "this channel has no memory, so give with_parts a report too: the link can make "
            "one only for its own Rayleigh blocks, by csi_correlation"
        )
    return Outdated(link.csi_correlation)


def _cqi(link: WithSnrs, decoder: Decoder) -> Cqi | None:
    return Cqi.of(link.cqi_table, decoder) if link.cqi_table else None
