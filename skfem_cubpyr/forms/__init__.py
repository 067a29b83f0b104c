"""Users' forms as formulas: reading, differentiating and integrating them."""

__all__: list[str] = []
