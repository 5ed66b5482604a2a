"""The pictures that `harq-gym compare` draws."""
