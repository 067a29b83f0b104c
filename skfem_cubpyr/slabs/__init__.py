"""Solve one slab of any equation: its terms, the time schemes and Newton's method."""
