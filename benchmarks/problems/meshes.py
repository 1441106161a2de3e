"""Triangle meshes with a target boundary in the plane."""

from pathlib import Path
from typing import NamedTuple

import numpy as np


class Mesh(NamedTuple):
    """Only the boundary vertices' positions matter."""

    positions: np.ndarray
    faces: np.ndarray

    @property
    def edges(self) -> np.ndarray:
        return np.unique(np.sort(self._half_edges, axis=1), axis=0)

    @property
    def boundary(self) -> np.ndarray:
        """The directed edges that have a face on one side only."""
        tail, head = self._half_edges.T
        count = len(self.positions)
        return self._half_edges[~np.isin(tail * count + head, head * count + tail)]

    @property
    def _half_edges(self) -> np.ndarray:
        return self.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def flipped(faces: np.ndarray, positions: np.ndarray) -> np.ndarray:
    a, b, c = positions[faces.T]
    return cross(b - a, c - a) <= 0


def read_obj(path: Path) -> Mesh:
    """With the faces ordered so that the boundary runs anticlockwise."""
    lines = [line.split() for line in path.read_text().splitlines() if line.strip()]
    positions = np.array([line[1:3] for line in lines if line[0] == "v"], dtype=float)
    corners = [[word.split("/")[0] for word in line[1:]] for line in lines if line[0] == "f"]
    mesh = Mesh(positions, np.array(corners, dtype=int) - 1)
    return (
        mesh
        if cross(*positions[mesh.boundary.T]).sum() > 0
        else Mesh(positions, mesh.faces[:, ::-1])
    )


def dented_square(side: int) -> Mesh:
    """A grid on the unit square, with one corner pushed in past the diagonal."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    corner = np.arange(side * side).reshape(side, side)[:-1, :-1].ravel()
    lower = np.stack([corner, corner + 1, corner + side + 1], axis=1)
    upper = np.stack([corner, corner + side + 1, corner + side], axis=1)
    return Mesh(np.stack([x, y], axis=1) - 0.7 * (x * y)[:, None], np.vstack([lower, upper]))
