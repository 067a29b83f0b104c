"""Tests of skfem_cubpyr.formats."""
