"""Tests of skfem_cubpyr.assembly."""
