"""The walk over slabs, which knows no equation."""

__all__: list[str] = []
