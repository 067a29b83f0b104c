"""Solutions, their archive, and series."""
