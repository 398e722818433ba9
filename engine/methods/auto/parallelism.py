"""How many points `auto` has out, and how many it chooses at a time. Both follow from how much it knows."""

LEAST_DESIGN, MOST_DESIGN = 8, 40
# Unless the study says, the first design is out at once, and then one point for every so many rows.
ROWS_PER_FLIGHT, LEAST_PARALLELISM, MOST_PARALLELISM = 7, 4, 256
NARROW_ROWS = 130
# Each choice yields one more point for every so many rows, which keeps long searches quick.
ROWS_PER_PICK = 200
# And one for every so many in flight, or many workers would wait while it thinks.
FLYING_PER_PICK = 6
LARGEST_BATCH = 32


def design_size(extra: int) -> int:
    return min(LEAST_DESIGN + extra, MOST_DESIGN)


def first_design_size(variables: int) -> int:
    """The points of a design that run before the first choice."""
    return min(LEAST_DESIGN // 2 + variables // 4, MOST_DESIGN)


def parallelism_after(rows: int, design: int, stepwise: bool = False) -> int:
    """A `stepwise` search gains in small steps, as along a constraint or a valley, and so widens later."""
    grown = min(rows // ROWS_PER_FLIGHT, (rows - NARROW_ROWS) // 2 if stepwise else rows)
    return design if rows < design else min(max(grown, LEAST_PARALLELISM), MOST_PARALLELISM)


def batch_after(rows: int, out: int) -> int:
    return min(max(1 + rows // ROWS_PER_PICK, out // FLYING_PER_PICK), LARGEST_BATCH)
