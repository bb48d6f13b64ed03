"""A scheme written out for one model, with its equilibria, Jury's conditions and R₀."""
