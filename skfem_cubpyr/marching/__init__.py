"""The walk over slabs, which knows no equation."""
