"""The HTML page of a run, or of several side by side."""

import logging
from pathlib import Path

from ...common._errors import InputError
from ...server._records.summary import read_summary

_log = logging.getLogger(__name__)


def report_if_wanted(folder: Path, is_wanted: bool) -> None:
    """At the end of a run, which must not fail for its report."""
    if is_wanted and read_summary(folder).get("rounds"):
        from .page import report

        try:
            report([str(folder)])
        except (OSError, InputError) as error:
            _log.warning("no report was written: %s", error)
