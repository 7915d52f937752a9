"""From pairs to estimates, intervals and diagnostics."""
