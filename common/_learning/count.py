"""The result of counting a user's function. This file imports no torch."""

from typing import Literal

from .._settings.fields import Checked, StepWork, WorkCount


class Count(Checked):
    """All the work of one call of a handler, or of the edge's function."""

    work: StepWork
    steps: WorkCount  # of optimisers
    # Counting slows a call down. A scaled count is an earlier call's, with other steps or samples.
    source: Literal["counted", "reused", "scaled"] = "counted"
