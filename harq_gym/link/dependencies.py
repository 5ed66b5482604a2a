"""Which of a link's arguments depend on which, so that none outlives what it was given for."""

from collections.abc import Callable

MEASUREMENTS = {"snr_file", "snr_trace"}
HOW_TO_READ = {"snr_column", "snr_unit"}

# `Link.replace` resets some arguments that it was not given, by two rules.
# First, choosing an argument on the left resets those on the right, which cannot go with it.
_TAKES_THE_PLACE_OF = {
    "snr_file": {"fading", "snr_trace", "snr_spread_db"},
    "snr_trace": {"snr_file", "snr_spread_db"},
    "fading": {"snr_file"},
    "snr_spread_db": {"snr_trace"},
    "code": {"decoding_spread"},
    "decoding_spread": {"code"},
    "mcs_table": {"rates", "modulation"},
    "rates": {"mcs_table", "code"},
    "doppler": {"correlation", "csi_correlation"},
    "correlation": {"doppler", "csi_correlation"},
    "csi_correlation": {"doppler", "correlation", "csi_delay", "csi_period"},
}
# Second, an argument on the left is reset when one on the right changes, since it only described
# that one. Each entry comes after those that it describes.
_DESCRIBES = {
    "snr_column": MEASUREMENTS,
    "snr_unit": {*MEASUREMENTS, "snr_column"},
    "trace_hold": {"snr_trace"},
    "trace_start": {"snr_trace"},
    "fading_shape": {"fading"},
    "correlation": {"fading", "snr_file"},
    "doppler": {"fading"},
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
