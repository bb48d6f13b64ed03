"""The loop that makes every map: discover the attractors, select a solver, label the starts, verify, and revise."""

import hashlib
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from jaxnsfd.attractors.finders.finder import AttractorFinder
from jaxnsfd.basins.constants import FOLLOWED, PILOT, RARE
from jaxnsfd.basins.discovery import Discovery, Tell, discover, learn
from jaxnsfd.basins.mapper import OTHERS, BasinMapper
from jaxnsfd.basins.solvers.candidates import dynamics_text
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.basins.solvers.selection import Selection, select_solver, tighter
from jaxnsfd.basins.starts.layout import Pilot, Starts, Tile
from jaxnsfd.basins.tiles import TileResult, completed
from jaxnsfd.basins.verification.early_stops import Labelled, check_early_stops
from jaxnsfd.basins.verification.evidence import Evidence
from jaxnsfd.basins.verification.witness import Witness
from jaxnsfd.integrate.devices import in_rounds
from jaxnsfd.integrate.labels import UNDECIDED


@dataclass(eq=False)
class MapState:
    """All that a map has learnt so far. Only `revise` changes it."""

    discovery: Discovery
    solver: Solver
    selection: Selection
    witness: Witness | None  # a flow at a given step has none, since the map is what that step does
    mapper: BasinMapper
    renumbers: bool  # whether the attractors get other labels, so that one more makes all the stored labels void
    # For each fingerprint, the first mapper that had it. All tiles run under that, whenever a job was resumed.
    earliest: dict[str, BasinMapper] = field(default_factory=dict)

    @property
    def fingerprint(self) -> str:
        """A name that is the same for mappers that give the same labels."""
        mapper = self.mapper
        settings = [dynamics_text(mapper.dynamics), mapper.dynamics.dt]
        settings += [] if mapper.appends else [mapper.budget, mapper.accurate_budget]
        settings += [] if mapper.appends and not self.renumbers else [mapper.listed]
        return hashlib.sha256(repr(settings).encode() + self.discovery.finder.digest(mapper.wide)).hexdigest()


class Tiles(Protocol):
    """Where the tiles of a map are run and kept."""

    starts: Starts

    def run(
        self, fingerprint: str, mapper: BasinMapper, meanwhile: Callable[[], bool]
    ) -> Generator[tuple[Tile, TileResult]]:
        """Runs the tiles that are not yet done under this fingerprint, and gives them in order.

        It calls `meanwhile` once they are under way, which says whether they are likely to be kept.
        """

    def put(self, tile: Tile, result: TileResult) -> None:
        """Keeps a tile."""

    def note(self, source: str, evidence: Evidence) -> bool:
        """Keeps evidence, unless that from this source is known already, and says whether it was new."""

    def noted(self) -> Iterable[Evidence]:
        """The evidence of an earlier run of the same job, in its order."""

    def tell(self, text: str) -> None:
        """Says what is being done beside the tiles."""


def set_up(
    finder: AttractorFinder, solver: Solver, pilot: Pilot, tell: Tell, renumbers: bool = False, sensitive: bool = False
) -> MapState:
    """Discovers the attractors and selects a solver, on a pilot sample of the starts.

    `sensitive` says that single labels are already known to change with the tolerance.
    """
    discovery = discover(finder, pilot.followed(finder.dynamics.control is not None), solver.max_steps, tell)
    rows = np.flatnonzero(finder.covers(pilot.entering))[:PILOT]
    while True:  # what the whole pilot shows of the attractors may change which solver is best
        selection = select_solver(discovery, solver, pilot.entering[rows], tell)
        selection = replace(selection, sensitive=selection.sensitive or sensitive)
        state = MapState(discovery, solver, selection, None, selection.mapper, renumbers)
        if selection.mapper is discovery.mapper:  # then discovery has followed and checked the whole pilot
            break
        tell("checking the capture regions")
        labels, least = selection.pilot.labels, min(FOLLOWED, len(discovery.pilot.labels))
        part = Labelled(pilot.entering[rows].__getitem__, labels, state.mapper.count(labels), pilot.generator(), least)
        if not revise(state, check_early_stops(state.mapper, [part])[0][0], tell):
            break
    if solver.is_witnessed(finder.dynamics.model):
        state.witness = Witness(finder, pilot.prelude, selection.sensitive, finder.witnessed_members())
        if not finder.dynamics.members:  # a pilot has too few starts at each member
            chosen = _examples(state.witness, 0, selection.pilot.labels, pilot.generator(), undecided=False)
            state.witness.sample = pilot.starts[pilot.generator().permutation(rows)]
            state.witness.take(state.mapper, pilot.starts[rows[chosen]], selection.pilot.labels[chosen])
    return state


def map_until_verified(state: MapState, tiles: Tiles) -> None:
    """Labels all the starts, and begins again whenever a check has led to a mapper that gives other labels."""
    for evidence in tiles.noted():
        revise(state, evidence, tiles.tell)
    while True:
        with closing(verify(state, tiles)) as findings:
            if not any(revise(state, evidence, tiles.tell) for evidence in findings):
                return


def verify(state: MapState, tiles: Tiles) -> Generator[Evidence]:
    """Runs the tiles, and yields what their checks and the witness find. It is closed if that voids the labels.

    Tiles are taken in order, so that the mapper is revised in the same way however the work is spread.
    """
    fingerprint, objections = state.fingerprint, list[Evidence]()

    def new(source: object, evidence: Evidence) -> list[Evidence]:
        return [evidence] if evidence and tiles.note(f"{fingerprint} {source}", evidence) else []

    def meanwhile() -> bool:
        objections.extend(new("witness of the pilot", _objections(state, tiles.tell)))
        return not objections

    with closing(tiles.run(fingerprint, state.earliest.setdefault(fingerprint, state.mapper), meanwhile)) as results:
        for tile, result in results:
            yield from (objections.pop() for _ in list(objections))
            result = completed(state.mapper, tiles.starts, tile, result)
            evidence = result.evidence if state.discovery.is_curious else replace(result.evidence, unexplained=[])
            yield from new(tile.number, evidence)
            result = completed(state.mapper, tiles.starts, tile, result)
            yield from new(f"examples of {tile.number}", _unheard(state, tiles.starts, tile, result))
            tiles.put(tile, result)
    yield from objections
    yield from new("witness", _objections(state, tiles.tell))


def revise(state: MapState, evidence: Evidence, tell: Tell) -> bool:
    """Learns from evidence: a smaller region, one more attractor, or a tighter solver.

    It says whether the mapper now gives other labels, so that those made so far are void.
    """
    before, discovery, witness = state.fingerprint, state.discovery, state.witness
    state.earliest.setdefault(before, state.mapper)
    if evidence.disputed or evidence.unlisted or evidence.unexplained:
        with in_rounds(discovery.dynamics.is_small):
            learn(discovery, evidence, tell)
        new = discovery.mapper
        regions = {"wide": new.wide, "strict": new.strict, "listed": new.listed, "patience": new.patience}
        state.mapper = replace(state.mapper, accurate_budget=new.budget, **regions) if state.mapper.accurate else new  # type: ignore[arg-type]
    if witness and evidence.examples:
        witness.take(state.mapper, np.array(evidence.examples))
    if witness and evidence.objections:
        _tighten(state, witness, tell)
    return state.fingerprint != before


def _examples(
    witness: Witness, member: int, labels: np.ndarray, generator: np.random.Generator, undecided: bool
) -> np.ndarray:
    """The rows of some starts of each label that the witness wants."""
    wanted = witness.wanted(member, [n for n in np.unique(labels).tolist() if undecided or n != UNDECIDED])
    rows = [generator.permutation(np.flatnonzero(labels == label))[:count] for label, count in wanted.items()]
    return np.concatenate([np.empty(0, int), *rows])


def _unheard(state: MapState, starts: Starts, tile: Tile, result: TileResult) -> Evidence:
    """Starts of the labels that the witness has not been given. A rare undecided start claims nothing to check."""
    if (witness := state.witness) is None:
        return Evidence()
    rows, by_member = [np.empty(0, int)], result.labels.reshape(len(result.tallies), -1)
    for place, ((member, tally), labels) in enumerate(zip(result.tallies.items(), by_member)):
        common = tally.counts[OTHERS.index(UNDECIDED)] > RARE * len(labels)
        present = [n for n, count in enumerate(tally.counts, OTHERS[0]) if count and (common or n != UNDECIDED)]
        if not tally.failed and witness.wanted(member, present):
            rows.append(place * len(labels) + _examples(witness, member, labels, tile.generator(), common))
    return Evidence(examples=starts.states(tile.index(chosen)).tolist() if len(chosen := np.concatenate(rows)) else [])


def _objections(state: MapState, tell: Tell) -> Evidence:
    """Lets the witness run the starts that wait for it."""
    if state.witness is None:
        return Evidence()
    tell(f"running some starts again with {state.witness.solver.name}")
    with in_rounds(state.mapper.dynamics.is_small):
        heard = state.witness.hear(state.mapper)
    return Evidence(objections=int(state.witness.testimony(state.mapper).objects.sum()) if heard else 0)


def _tighten(state: MapState, witness: Witness, tell: Tell) -> None:
    """Tightens the solver until the witness agrees, or else as far as that helps."""
    witness.hear(state.mapper)
    fewest = witness.testimony(state.mapper).objects.sum()
    for mapper in tighter(state.mapper, state.solver):
        if not fewest:
            break
        tell(f"the witness disagrees, so trying {dynamics_text(mapper.dynamics)}")
        if (objections := witness.testimony(mapper).objects.sum()) < fewest:
            state.mapper, fewest = mapper, objections
            state.selection = replace(state.selection, reason="chosen, then tightened for the witness")
