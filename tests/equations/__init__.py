"""Tests of the equations, and of the inputs, marching and results that they share."""
