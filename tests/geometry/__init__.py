"""Tests of skfem_cubpyr.geometry."""
