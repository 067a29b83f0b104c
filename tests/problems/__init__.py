"""Tests of skfem_cubpyr.problems."""
