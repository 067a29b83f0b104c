"""The one algebra: formulas in named leaves, and what can be told from them."""
