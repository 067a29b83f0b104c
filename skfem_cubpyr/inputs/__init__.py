"""What users give: data, coefficients, walls, starts and beams."""
