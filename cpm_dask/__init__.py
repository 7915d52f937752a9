"""Unbiased posterior estimates with honest error bars: coupled particle MCMC on Dask."""
