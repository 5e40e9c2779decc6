"""Simulated radios, channels and mixers. Only tests may read their true values."""
