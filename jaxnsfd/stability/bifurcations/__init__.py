"""Branches of equilibria, of cycles and of bifurcation points, by pseudo-arclength continuation."""
