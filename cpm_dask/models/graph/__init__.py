"""Gaussian graphical models. `model.py` is the way in; the rest is its compiled code."""
