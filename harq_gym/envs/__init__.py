"""Gymnasium's view of the link: actions, observations, environments and rendering."""
