"""The operators of Petrov et al., the red mesh and its closure."""
