"""The four cells, their faces, lattices and subdivision tables."""
