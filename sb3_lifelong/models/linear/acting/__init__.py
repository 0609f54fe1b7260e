"""Acting on a linear plan, with what a table adds between planning calls."""
