"""Tests of skfem_cubpyr.io."""
