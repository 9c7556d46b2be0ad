"""Large deviation theory: design points, curvature, subspaces and rate functions."""
