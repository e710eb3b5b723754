"""Starts, and the choice among models. It sees fits and scores, never rows. Begin with `train`."""
