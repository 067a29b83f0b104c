"""Tests of skfem_cubpyr.linalg."""
