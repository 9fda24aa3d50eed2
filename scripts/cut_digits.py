"""Cut the bundled digits from MNIST: python scripts/cut_digits.py FOLDER_OF_IDX_FILES"""

import sys
from pathlib import Path

import numpy as np

from mecfl.common._data.cache import prepared
from mecfl.common._data.readers.arrays import idx_sources

PER_CLASS = {"train": 1200, "test": 200}

arrays = {}
for split, source in idx_sources(Path(sys.argv[1]).absolute()).items():
    data = prepared(source)
    # Evenly spread, because MNIST's files group their writers.
    of_class = [np.flatnonzero(data.y == digit) for digit in range(10)]
    picks = [rows[np.linspace(0, len(rows) - 1, PER_CLASS[split]).astype(int)] for rows in of_class]
    x, y = data.take(np.sort(np.concatenate(picks)))
    arrays |= {f"x_{split}": x[:, 0], f"y_{split}": y.astype(np.uint8)}
np.savez_compressed(Path(__file__).parent.parent / "common/_data/digits.npz", **arrays)
