"""Tests of skfem_cubpyr.element."""
