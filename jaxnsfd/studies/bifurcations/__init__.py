"""Bifurcation diagrams with no guess."""
