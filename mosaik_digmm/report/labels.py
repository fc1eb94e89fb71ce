"""Labels beside points of a plot, none on top of another."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

_SIDES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1))
_MARK_PT = 4.0
_SLACK = 1.08  # a browser may set the text in a wider font


@contextlib.contextmanager
def any_script() -> Iterator[None]:
    """The browser sets the text, so it does not matter that matplotlib's font lacks a name's."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@any_script()
def place_labels(
    axes: Axes,
    labels: Sequence[tuple[str, Any]],
    gap_pt: float,
    size_pt: float = 8,
    marks: Sequence[Any] = (),
) -> None:
    """Put each text on a free side of its point, clear of `marks`. One with no room is left out.

    Call it last: it fixes the figure's layout.
    """
    figure: Any = axes.figure
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    per_pixel = 72 / figure.dpi
    points = axes.transData.transform([place for _, place in labels] + list(marks)) * per_pixel
    centres, halves = points.copy(), np.full(points.shape, _MARK_PT)
    frame = axes.bbox.get_points() * per_pixel
    ground = {"fc": "white", "ec": "none", "alpha": 0.7, "pad": 0.3}
    for (text, place), point in zip(labels, points, strict=False):
        note = axes.annotate(
            text, place, (0, 0), textcoords="offset points", ha="center", va="center", size=size_pt
        )
        half = note.get_window_extent().size * per_pixel / 2 * _SLACK
        for side in np.array(_SIDES):
            offset = side * (half + (gap_pt if 0 in side else _MARK_PT + 0.1))
            centre = point + offset
            inside = (frame[0] <= centre - half).all() and (centre + half <= frame[1]).all()
            if inside and (np.abs(centres - centre) >= halves + half).any(axis=1).all():
                note.set(position=tuple(offset), bbox=ground, zorder=6)
                centres, halves = np.vstack([centres, centre]), np.vstack([halves, half])
                break
        else:
            note.remove()
