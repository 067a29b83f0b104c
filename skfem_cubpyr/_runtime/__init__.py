"""Compiling, threads, MPI, settings, checks and errors."""
