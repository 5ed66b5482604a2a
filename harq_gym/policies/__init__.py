"""Policies that act on a task's observations. Each has Stable-Baselines3's `predict`."""
