"""Tests of skfem_cubpyr.mesh."""
