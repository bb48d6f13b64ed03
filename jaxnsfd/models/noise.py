"""The noise of a model: dx = f dt + Σ g dW, with one g for each Wiener process."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import sympy

from jaxnsfd.errors import InputError, unknown
from jaxnsfd.models.formulas.parser import TIME, plain_name
from jaxnsfd.models.network.sums import Sums
from jaxnsfd.models.system import System
from jaxnsfd.models.vector import Parameters, Scalar, Vector

CALCULI = ("ito", "stratonovich")


class Process(NamedTuple):
    """What multiplies one Wiener process."""

    terms: Mapping[int, Any]  # formulas or their values, by the places of their items in the state
    each: bool  # whether each entry of a large state's item, such as each node, has a process of its own
    name: str = ""


@dataclass(frozen=True, eq=False)
class Noise(ABC):
    is_stratonovich: bool

    @abstractmethod
    def at(self, system: System, state: Vector, parameters: Parameters, time: Scalar) -> list[Process]:
        """The processes with the values of their terms. A network is taken in its array form."""

    @property
    @abstractmethod
    def uses_time(self) -> bool: ...


@dataclass(frozen=True, eq=False)
class FormulaNoise(Noise):
    processes: tuple[Process, ...]
    sums: Sums = field(default_factory=dict)  # over a network, which the formulas read

    def at(self, system: System, state: Vector, parameters: Parameters, time: Scalar) -> list[Process]:
        value = system.evaluator_with(self.sums, state, parameters, time)
        return [
            process._replace(terms={i: jnp.broadcast_to(value(x), state[i].shape) for i, x in process.terms.items()})
            for process in self.processes
        ]

    @property
    def uses_time(self) -> bool:
        formulas: list[sympy.Expr] = [*self.sums.values(), *(x for p in self.processes for x in p.terms.values())]
        return any(TIME in formula.free_symbols for formula in formulas)


def check_calculus(stratonovich: bool, kind: object) -> None:
    if stratonovich and kind == "map":
        raise InputError("a map has no calculus: each step adds its noise at the old state. Leave out calculus.")


def is_stratonovich(calculus: object) -> bool:
    if (name := plain_name(str(calculus)).lower().replace("ô", "o").replace("ō", "o")) not in CALCULI:
        raise unknown("calculus", calculus, CALCULI)
    return name == "stratonovich"
