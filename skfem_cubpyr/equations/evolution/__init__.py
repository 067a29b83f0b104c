"""Users' own equations."""
