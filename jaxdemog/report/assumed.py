"""What a report says was assumed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Assumed:
    """What a result rests on: tables by caption, and the histograms of their rows in `shapes`."""

    tables: Mapping[str, pd.DataFrame]
    shapes: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    text: str | None = None
    graph: Callable[[], Figure] | None = None
