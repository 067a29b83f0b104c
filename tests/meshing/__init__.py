"""Tests of skfem_cubpyr.meshing."""
