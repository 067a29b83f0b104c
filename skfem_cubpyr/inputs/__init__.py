"""What users give: data, coefficients, walls, starts and beams."""

__all__: list[str] = []
