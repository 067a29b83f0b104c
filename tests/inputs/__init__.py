"""Tests of skfem_cubpyr.inputs."""
