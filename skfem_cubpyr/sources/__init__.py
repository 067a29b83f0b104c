"""Beams, paths and pulses, as users describe them."""
