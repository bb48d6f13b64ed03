"""Tipping by noise, and by the rate or size of a change."""
