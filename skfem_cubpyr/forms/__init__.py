"""Users' forms as formulas: reading, differentiating and integrating them."""
