"""Reading users' SNR files, and the arrays that stand in for them."""

from harq_gym.traces.snr_file import read_snr_file, read_snr_series

__all__ = ["read_snr_file", "read_snr_series"]
