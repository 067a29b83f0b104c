"""DOF numbering, cell and facet bases, and the kernels behind the host's forms."""
