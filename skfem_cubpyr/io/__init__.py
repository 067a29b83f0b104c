"""Time slices and time series."""
