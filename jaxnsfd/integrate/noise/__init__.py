"""Paths under noise."""
