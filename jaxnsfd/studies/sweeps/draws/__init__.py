"""Sweeps over uncertain parameters: where the draws come from, and what is learnt from their maps."""
