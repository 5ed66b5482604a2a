"""The `harq-gym` command: solving, training, comparing and benchmarking."""
