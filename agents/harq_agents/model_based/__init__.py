"""The `model-based` agent: read each block's SNR, estimate their law, and solve the estimate."""
