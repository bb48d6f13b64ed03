"""The result of a derivation. Formulas are text in the syntax of model files."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxnsfd.errors import LONGEST_DETAIL, InputError, printable
from jaxnsfd.jobs.folder import check_new_file, write_text, writing
from jaxnsfd.records import plain, to_json
from jaxnsfd.schemes.method import method_text
from jaxnsfd.studies.markup import Block, as_latex, as_markdown
from jaxnsfd.text import Printed, number, point, table

FILES = ("scheme.tex", "scheme.md", "summary.json", "step.toml")


@dataclass(frozen=True)
class Condition:
    formula: str  # it must be positive; p is the characteristic polynomial, and a, b, … are the rows of Jury's table
    value: float | None  # None with no step


@dataclass(frozen=True, eq=False)
class DerivedEquilibrium:
    state: np.ndarray
    formulas: dict[str, str] | None  # on a line of equilibria, a free variable stands for itself
    eigenvalues: np.ndarray
    stability: str  # in the model itself
    isolated: bool
    conditions: tuple[Condition, ...]
    stable_below: float | None = None  # the step at which the scheme makes a stable equilibrium unstable, if any
    multipliers: np.ndarray | None = None
    coefficients: np.ndarray | None = None  # a₁ … aₙ of the characteristic polynomial
    step_stability: str | None = None


@dataclass(frozen=True, eq=False)
class Reproduction:
    formula: str | None
    value: float
    elasticities: dict[str, float]
    new_infections: dict[str, str]  # the terms of each infected equation that were counted as such
    state: np.ndarray  # the disease-free equilibrium


@dataclass(frozen=True)
class Checked:
    points: int
    errors: dict[str, float]  # the largest of each kind of formula, relative to the change that it describes


def check_folder(out: Path, force: bool) -> None:
    for name in FILES:
        check_new_file(out / name, force)


def _short(text: str) -> str:
    return text if len(text) <= LONGEST_DETAIL else text[:LONGEST_DETAIL] + " …"


@dataclass(frozen=True, eq=False)
class Derivation(Printed):
    model: str
    variables: tuple[str, ...]
    scheme: str
    dt: float | None
    q: float | None
    q_min: float | None
    phi: str | None
    symbols: dict[str, str]  # what phi and q are called in the update, since the model may use those names itself
    update: dict[str, str] | None
    jacobian: tuple[tuple[str, ...], ...] | None
    definitions: dict[str, str]  # stages, in order, that the update or the Jacobian is too long to write out
    assumptions: tuple[str, ...]
    totals: dict[str, bool]  # those that the model conserves, and whether the scheme keeps each
    equilibria: tuple[DerivedEquilibrium, ...]
    r0: Reproduction | None
    checked: Checked
    notes: tuple[str, ...]
    _document: tuple[Block, ...] = field(default=(), repr=False)
    _step_file: str | None = field(default=None, repr=False)

    def summary(self) -> dict[str, Any]:
        return dict(plain(self))

    def latex(self) -> str:
        """A whole LaTeX document."""
        return as_latex(self._document)

    def markdown(self) -> str:
        return as_markdown(self._document)

    def step_toml(self) -> str:
        """The text of a model file of the kind "map", which takes one step of this scheme."""
        if self._step_file is None:
            raise InputError("there is no step file. Give derive a dt, or see its notes for the reason.")
        return self._step_file

    def write(self, out: str | os.PathLike[str], force: bool = False) -> tuple[str, ...]:
        """Writes scheme.tex, scheme.md, summary.json and any step.toml to a folder, and gives their names."""
        check_folder(out := Path(out), force)
        texts = self.latex(), self.markdown(), to_json(self.summary(), indent=1) + "\n", self._step_file
        for name, text in zip(FILES, texts):
            if text is None:
                with writing(out):  # that of another scheme would contradict the rest
                    (out / name).unlink(missing_ok=True)
            else:
                write_text(out / name, text)
        return tuple(name for name, text in zip(FILES, texts) if text is not None)

    def _repr_markdown_(self) -> str:
        return self.markdown()

    def _equilibrium_text(self, found: DerivedEquilibrium) -> str:
        lines = [f"{point(found.state)}: {found.stability}" + ", on a line of equilibria" * (not found.isolated)]
        lines += [f"{name} = {_short(formula)}" for name, formula in (found.formulas or {}).items()]
        lines += ["No closed form was found."] * (found.formulas is None)
        if found.step_stability:
            values = ", ".join(f"{c.formula} = {number(c.value or 0, 4)}" for c in found.conditions)
            lines.append(f"Under the step it is {found.step_stability}: {values}")
        return "\n    ".join(lines)

    def __str__(self) -> str:
        parts = [f"{printable(self.model)}\n{method_text(self.scheme, self.dt, self.q)}"]
        if self.update:
            rows = [(name, _short(formula)) for name, formula in self.update.items()]
            parts.append(
                table(("variable", "next value"), rows) + f"\n{self.symbols['phi']} = {self.phi}" * bool(self.phi)
            )
        parts += [f"This assumes {', '.join(self.assumptions)}."] * bool(self.assumptions)
        parts += [f"The total {_short(x)} is {'kept' if kept else 'not kept'}." for x, kept in self.totals.items()]
        if self.equilibria:
            parts.append(
                "\n".join([f"Equilibria ({', '.join(self.variables)}):", *map(self._equilibrium_text, self.equilibria)])
            )
        if self.r0:
            rows = [(name, number(value, 4)) for name, value in self.r0.elasticities.items() if value]
            formula = f"{_short(self.r0.formula)} = " if self.r0.formula else ""
            parts.append(f"R0 = {formula}{number(self.r0.value)}\n" + table(("parameter", "elasticity"), rows))
        return "\n\n".join([*parts, *filter(None, ["\n".join(self.notes)])])
