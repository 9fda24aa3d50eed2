"""The usual names of a training set and a test set."""

import re

TRAIN = ("train", "training", "trn")
# In order of preference.
TEST = ("test", "testing", "tst", "val", "valid", "validation", "eval", "evaluation", "dev")


def named(names: list[str], spellings: tuple[str, ...]) -> list[str]:
    """The names that have one of these words in them, as `Training`, `seg_train` or `TestSet`."""

    def rank(name: str) -> int | None:
        words = re.findall(r"[a-z]+", name.lower())
        words += [re.sub(r"(set|data|images)$", "", word) for word in words]
        return min((spellings.index(word) for word in words if word in spellings), default=None)

    ranks = {name: found for name in names if (found := rank(name)) is not None}
    return sorted(ranks, key=lambda name: (ranks[name], len(name), name))
