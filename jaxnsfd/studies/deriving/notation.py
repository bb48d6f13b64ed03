"""The symbols of a derivation: their names in formulas, and how each is set in LaTeX."""

import sympy

from jaxnsfd.models.formulas.latex import Name, Typesetter, names_as_math
from jaxnsfd.models.formulas.parser import TIME
from jaxnsfd.models.formulas.printing import formula
from jaxnsfd.models.model import Model


class Notation:
    """A model may well have a phi, a q or an n of its own. Our symbols then take another name or letter."""

    def __init__(self, model: Model, has_denominator: bool) -> None:
        self.own = names_as_math([*model.parameters, *model.variables])
        self.variables = list(map(sympy.Symbol, model.variables))
        self.taken, self.labels = set(self.own), dict[sympy.Symbol, str]()
        self.index = self.letter("n", "k", "m", "j", r"\ell")
        self.time = self.letter("t", r"\tau", "s")
        self.dt = self.symbol("dt", r"\Delta " + self.time)
        self.phi = self.symbol("phi", self.letter(r"\phi", r"\psi") if has_denominator else self.labels[self.dt])
        self.q = self.symbol("q", self.letter("q"))
        self.new = {x: self.symbol(f"{x}_next", self.tex(x, f"{self.index}+1")) for x in self.variables}

    def letter(self, *options: str) -> str:
        """The first of these letters that the model does not use."""
        return next((tex for tex in options if Name(tex) not in self.own.values()), rf"\tilde{{{options[0]}}}")

    def symbol(self, name: str, label: str) -> sympy.Symbol:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        self.labels[sympy.Symbol(name)] = label
        return sympy.Symbol(name)

    def tex(self, symbol: sympy.Symbol, subscript: str = "", superscript: str = "") -> str:
        return self.own[symbol.name].tex(subscript, superscript)

    def text(self, expression: sympy.Expr) -> str:
        """A formula in the syntax of model files."""
        return formula(expression, "time()" if "t" in self.own else "t")

    def typesetter(self, subscript: str = "", superscript: str = "") -> Typesetter:
        """It gives every variable that subscript and superscript."""
        names = {x: self.labels[x] for x in (self.dt, self.phi, self.q)}
        names |= {x: self.tex(x) for x in map(sympy.Symbol, self.own) if x not in self.new}
        constants = list(names)
        names[TIME] = Name(self.time).tex(subscript)
        names |= {x: self.tex(x, subscript, superscript) for x in self.variables}
        return Typesetter(names | self.labels, constants)
