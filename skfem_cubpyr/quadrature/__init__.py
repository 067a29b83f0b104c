"""Collapsed rules, symmetric rules and the search for them."""
