"""Variables, their grids, the keys of points, and the search space that they make."""
