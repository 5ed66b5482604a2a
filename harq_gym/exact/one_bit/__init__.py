"""One-bit feedback: beliefs over the hidden AMIs, finite-memory controllers, and a bound."""
