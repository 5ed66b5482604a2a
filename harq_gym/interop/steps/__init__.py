"""The steps that score anyone's policy, on any environment. Nothing here knows of the link.

The docstring of `harq_gym.interop` shows how to use them.
"""
