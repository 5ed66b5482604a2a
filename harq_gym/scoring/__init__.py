"""How good a policy is: exactly, by simulation, and step by step."""
