"""Tests of skfem_cubpyr.reference."""
