"""Which of a link's arguments depend on which, so that none outlives what it was given for."""

from collections.abc import Callable

MEASUREMENTS = {"snr_file", "snr_trace"}
HOW_TO_READ = {"snr_column", "snr_unit"}

# What `Link.replace` does not carry over. Choosing an argument takes the place of these,
_TAKES_THE_PLACE_OF = {
    "snr_file": {"fading", "snr_trace", "snr_spread_db"},
    "snr_trace": {"snr_file", "snr_spread_db"},
    "fading": {"snr_file"},
    "snr_spread_db": {"snr_trace"},
    "code": {"decoding_spread"},
    "decoding_spread": {"code"},
    "mcs_table": {"rates", "modulation"},
    "rates": {"mcs_table", "code"},
}
# and an argument goes when one that it describes changes. Each comes after those it describes.
_DESCRIBES = {
    "snr_column": MEASUREMENTS,
    "snr_unit": {*MEASUREMENTS, "snr_column"},
    "trace_hold": {"snr_trace"},
    "trace_start": {"snr_trace"},
    "fading_shape": {"fading"},
    "correlation": {"fading", "snr_file"},
    "blocklength": {"code"},
    "mcs_table": {"code"},
    "redundancy": {"code"},
    "ofdm_symbols": {"code"},
}


def outdated_by(
    changed: set[str], chosen: set[str], is_left_over: Callable[[str], bool]
) -> set[str]:
    """`chosen` are those of the `changed` arguments that were not merely switched off."""
    rivals = (rival for name in chosen for rival in _TAKES_THE_PLACE_OF.get(name, ()))
    outdated = set(filter(is_left_over, rivals))
    for name, described in _DESCRIBES.items():
        if described & (changed | outdated) and is_left_over(name):
            outdated.add(name)
    return outdated
