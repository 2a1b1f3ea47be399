"""Linear algebra on antisymmetric and orthogonal matrices."""
