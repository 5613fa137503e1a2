"""Why a matrix has no complete answer. Sweep results store the texts, so they never change."""

import enum


class Status(enum.IntEnum):
    """The outcome for one matrix. If several causes apply, the lowest number is reported."""

    OK = 0
    MISSING = 1
    NEGATIVE = 2
    NO_CONVERGENCE = 3
    ZERO_GROWTH = 4
    REPEATED = 5
    IMMORTAL = 6
    UNDEFINED = 7
    UNBOUNDED = 8
    NO_SOLUTION = 9

    @property
    def text(self) -> str:
        """The words that users see."""
        return TEXTS[self]


TEXTS = (
    "ok",
    "missing or infinite entry",
    "negative entry",
    "no convergence",
    "zero growth rate",
    "repeated dominant eigenvalue",
    "immortal stage",
    "undefined output",
    "unbounded growth",
    "no solution",
)
