"""Adaptation, SMC, couplings, the pair and its tuning, for any target."""
