import os

os.environ.setdefault("MPLBACKEND", "Agg")
collect_ignore = ["on_ranks.py"]
