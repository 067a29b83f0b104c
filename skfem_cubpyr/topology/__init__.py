"""What touches what: cells, facets, nodes and the arrays of a mesh."""
