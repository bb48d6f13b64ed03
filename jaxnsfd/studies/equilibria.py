"""The equilibria of a model."""

from jaxnsfd.basins.starts.prelude import after_prelude
from jaxnsfd.basins.starts.region import notes_on, posed, totals_text
from jaxnsfd.errors import InputError, positive
from jaxnsfd.jobs.progress import activity
from jaxnsfd.models.model import Model, check_deterministic, is_large, is_switched, system_of
from jaxnsfd.models.structure.simpler import unforced
from jaxnsfd.models.switching.lasting import lasting
from jaxnsfd.schemes import MOST_DENSE, SchemeChoice
from jaxnsfd.stability.equilibria import Equilibria, equilibria_in_box, stepped_equilibria
from jaxnsfd.stability.method import method_for
from jaxnsfd.stability.roots import q_min


def find_equilibria(
    model: Model,
    *,
    scheme: SchemeChoice = None,
    dt: float | None = None,
    q: float | None = None,
    hold_totals: bool = False,
    progress: bool = True,
) -> Equilibria:
    """The equilibria in the box and on its edges, with their eigenvalues and stability.

    With no box, or with `hold_totals`, only the states that have the default start's conserved totals count, and
    stability is judged among them. With `dt`, each also has the multipliers of that step map, their verdict, and
    for two variables the Jury terms.

    >>> from jaxnsfd import load_model
    >>> [e.stability for e in find_equilibria(load_model("logistic")).equilibria]
    ['unstable', 'stable']
    """
    check_deterministic(model)
    if system_of(unforced(lasting(model)[0])).uses_time:
        raise InputError(
            "the equations or events use t, so they have no equilibria. basins finds their periodic responses."
        )
    if system_of(model).graph and len(model.variables) > MOST_DENSE:
        raise InputError(f"the search serves networks of up to {MOST_DENSE} variables. basins finds the stable ones.")
    if not model.box and not model.start:
        raise InputError(f"the model has no box to search. Add [box], or give --box {model.variables[0]}=LOW:HIGH.")
    if dt is None and (scheme is not None or q is not None):
        raise InputError("a scheme's multipliers depend on the step. Give dt too.")
    dt = None if dt is None else positive("dt", dt)
    if not model.box:
        model = model.replace(start={name: 0 for name in model.variables if name not in model.start})
    with activity(progress, "finding equilibria"):
        model = posed(unforced(after_prelude(model)), bool(hold_totals), may_grow=True)
        notes = notes_on(model)
        if is_large(model) and is_switched(model):
            notes += (
                "Equilibria that lie on a switch are not sought in a large network. basins finds the stable ones.",
            )
        bound, region = None if model.kind == "map" else q_min(model), (model.box, totals_text(model), notes)
        if dt is None:
            return Equilibria(model.name, model.variables, equilibria_in_box(model), bound, None, None, None, *region)
        method = method_for(model, scheme, q)
        stepped = stepped_equilibria(model, method, dt)
    return Equilibria(model.name, model.variables, stepped, bound, method.scheme.name, dt, method.q, *region)
