"""A private device's rows. What one row holds changes neither their number nor another row.

Elsewhere, a row that does not fit the run is left out or refused, and the server could see either.
Here it stays, with a stand-in for its label, and a mask says that it is not to be learnt from.
"""

import logging
from dataclasses import replace

import numpy as np

from ..common._array import Array
from ..common._data.align import MismatchError, encoded
from ..common._data.dataset import Dataset
from ..common._data.labels import with_gaps, with_past_labels
from ..common._data.logs.order import in_order, times_change_order
from ..common._data.new_samples import with_known_labels
from ..common._data.spec import Spec
from ..common._settings.learning import DataConfig
from ..common._text.names import column_key, column_keys

_log = logging.getLogger(__name__)


def private_rows(
    stored: Dataset, config: DataConfig, spec: Spec, mine: str
) -> tuple[Dataset, Array]:
    """The rows, and for each row of the file whether it has a label that the run knows."""
    _require_owners_columns(stored, spec)
    data = with_known_labels(with_gaps(stored, config.missing), spec, mine)
    if config.horizon:
        data = with_past_labels(data)
    data = encoded(data, spec, mine, "the run", strict=False, takes_words_as_gaps=True)
    if config.is_ordered:
        data = in_order(data, mine)
    has_label = data.has_label(slice(None))
    if lacking := int((~has_label).sum()):
        _log.warning(
            "%s: %d row(s) add nothing, as the run knows no such label. The server is not told",
            mine, lacking,
        )  # fmt: skip
    return replace(data, labels=np.where(has_label, data.labels, 0)), has_label


def note_unused_times(with_times: Dataset, mine: str) -> None:
    if times_change_order(with_times, mine):
        _log.warning(
            "%s: the column %r shows pauses, or rows with no time or out of order, but a private "
            "device takes its rows in the order of the file. To go by the times, which the server "
            "can then learn about, add data.split=time on the device",
            mine, with_times.about.time,
        )  # fmt: skip


def _require_owners_columns(stored: Dataset, spec: Spec) -> None:
    """By naming a feature as the label or the group, a server could change how rows are read."""
    features = column_keys(stored.columns or ())
    for key, name in (("label", spec.label), ("group", spec.group)):
        if name and column_key(name) in features:
            raise MismatchError(
                f"the run has data.{key}={name[:100]}, and a private device takes that from its "
                "owner alone; give it the same setting"
            )
