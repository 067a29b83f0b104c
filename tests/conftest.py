import os

os.environ.setdefault("MPLBACKEND", "Agg")
collect_ignore = ["linalg/on_ranks.py"]
