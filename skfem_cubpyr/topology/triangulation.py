"""Split cells into simplices on their own vertices, so that neighbours match."""

from collections.abc import Iterator

import numpy as np

from ..reference.shape import Face, Shape, facets_of, whole
from .cells import mask_of


def _pull(
    face: Face, t: np.ndarray, columns: np.ndarray, pulled: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    verts = np.array(face.verts, np.int8)
    ranked = t[verts[:, None], columns]
    if face.shape.k == 1:
        yield columns, np.vstack([*pulled, verts[ranked.argsort(axis=0)]])
        return
    lowest = verts[ranked.argmin(axis=0)]
    for facet in facets_of(face):
        away = ~mask_of(np.array(facet.verts), len(t))[lowest]
        if away.any():
            yield from _pull(facet, t, columns[away], [v[away] for v in (*pulled, lowest)])


def pulled_simplices(shape: Shape, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate cells: the column of each pentatope, and its local vertices ``(5, n)``.

    Every face is coned from its lowest-numbered vertex. That depends on the face alone, so
    neighbours match, and each pentatope's vertices come out in rising order.
    """
    columns, local = zip(*_pull(whole(shape), t, np.arange(t.shape[1]), []), strict=True)
    return np.concatenate(columns), np.hstack(local)
