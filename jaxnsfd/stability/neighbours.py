"""Which members of a batch of parameter values are neighbours, so that attractors are followed between them."""

from typing import NamedTuple, Self

import numpy as np

# The nearest members to which one of a cloud is joined, and those that include the farther ones. With four, the members
# of a plane form one net, whose meshes go round any cusp.
NEAR_IN_A_CLOUD, FAR_IN_A_CLOUD = 4, 12


def _distinct(pairs: np.ndarray, count: int) -> np.ndarray:
    return np.unique(np.sort(pairs, axis=1) @ (count, 1))


def places_in(values: np.ndarray) -> np.ndarray:
    """Each value's rank in its column, from 0 to 1, where equal values share their mean rank.

    Distances between ranks need no units and no distribution.
    """
    columns = (np.unique(column, return_inverse=True, return_counts=True)[1:] for column in values.T)
    return np.column_stack([(np.cumsum(counts) - counts / 2)[places] for places, counts in columns]) / len(values)


class Neighbours(NamedTuple):
    """Pairs of members, each with the lower number first."""

    near: np.ndarray = np.empty((0, 2), int)
    far: np.ndarray = np.empty((0, 2), int)  # which are tried where the near ones do not join an attractor to others

    @classmethod
    def on_a_grid(cls, shape: tuple[int, ...]) -> Self:
        """Neighbours along an axis of a plane are near, and those across a corner are far."""
        members = np.arange(np.prod(shape)).reshape(shape)
        along = (members[:, :-1], members[:, 1:]), (members[:-1], members[1:])
        across = (members[:-1, :-1], members[1:, 1:]), (members[:-1, 1:], members[1:, :-1])
        return cls(*(np.concatenate([np.stack(x, axis=-1).reshape(-1, 2) for x in own]) for own in (along, across)))

    @classmethod
    def in_a_cloud(cls, values: np.ndarray) -> Self:
        """The nearest neighbours of each row of values."""
        from scipy.spatial import KDTree

        count, places = len(values), places_in(values)
        nearest = KDTree(places).query(places, range(1, min(count, 1 + FAR_IN_A_CLOUD) + 1))[1]
        pairs = np.stack(np.broadcast_arrays(np.arange(count)[:, None], nearest), axis=-1)
        near, every = (_distinct(own.reshape(-1, 2), count) for own in (pairs[:, : 1 + NEAR_IN_A_CLOUD], pairs))
        both = (np.column_stack(np.divmod(codes, count)) for codes in (near, np.setdiff1d(every, near)))
        return cls(*(own[own[:, 0] < own[:, 1]] for own in both))

    def among(self, members: np.ndarray) -> "Neighbours":
        """The pairs within some members, which are in ascending order, under their places among those."""
        return Neighbours(*(np.searchsorted(members, own[np.isin(own, members).all(axis=1)]) for own in self))
