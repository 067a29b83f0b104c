"""Choose the next slab: its error, its length and its mesh. This knows no equation."""
