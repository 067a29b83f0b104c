"""Collapsed rules, symmetric rules and the search for them."""

__all__: list[str] = []
