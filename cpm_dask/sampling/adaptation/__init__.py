"""All that is chosen before the first counted pair: Algorithm 1, and then the tuning."""
