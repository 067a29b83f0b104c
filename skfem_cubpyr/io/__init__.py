"""Time slices and time series."""

__all__: list[str] = []
