"""Tests of skfem_cubpyr.quadrature."""
