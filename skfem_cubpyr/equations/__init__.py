"""Heat, waves and users' own forms: each one's arguments, terms and results."""
