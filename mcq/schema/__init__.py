"""Validated input: the base of all that a user defines, expressions, settings and grids."""
