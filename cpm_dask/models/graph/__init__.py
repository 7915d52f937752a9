"""Gaussian graphical models. `model.py` is the way in; the rest are its compiled kernels."""
