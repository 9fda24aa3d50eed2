"""A comparison's folder: its plan, the trials and runs that are done, and its results."""

import json
import shutil
from dataclasses import asdict, dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, Self

from ...common._errors import InputError
from ...common._files import DRAFT, replace, write_atomically
from ...common._settings.fields import flat, validate
from ...common._settings.schema import CompareConfig, Config
from ...server._records.damage import cut_short
from .._report.runs import Run
from .._report.target import OBJECTIVES, to_end, to_target
from .search import Space, with_values
from .trial import Score

PLAN = "comparison.json"
FORMAT = 2
_FORMAT_1_DEFAULTS = ("search.", "compare.methods", "cost.latency_s", "cost.downlink")
_NO_BASELINE = {"compare.baseline": None}
_SHORT_ROUNDS, _LONG_ROUNDS = 1000, 200


@dataclass(frozen=True)
class Comparison:
    folder: Path
    methods: dict[str, dict[str, Any]]  # the composed settings of each
    format: int = FORMAT  # one of format 1 tunes for the devices' energy alone
    _runs: dict[Path, Run] = field(default_factory=dict, compare=False)

    @classmethod
    def open(cls, folder: Path) -> Self:
        try:
            plan = json.loads((folder / PLAN).read_text(encoding="utf-8"))
            if plan["format"] > FORMAT:
                raise InputError(f"{folder} is of a newer mecfl; upgrade")
            methods = {name: {"catalogue": 1} | own for name, own in dict(plan["methods"]).items()}
            return cls(folder, methods, plan["format"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{folder} holds no comparison; start one with out=") from None

    def write_plan(self) -> None:
        write_json(self.folder / PLAN, {"format": self.format, "methods": self.methods})

    def choose_baseline(self, method: str | None) -> None:
        """It changes no run, so a stored comparison can be given another."""
        if method is not None and method not in self.methods:
            raise InputError(
                f"compare.baseline={method}: must be one of the methods, {', '.join(self.methods)}"
            )
        for settings in self.methods.values():
            settings["compare"]["baseline"] = method

    @property
    def shared(self) -> Config:
        """Any one method's config, for the settings that hold for all."""
        return validate(Config, next(iter(self.methods.values())))

    @property
    def settings(self) -> CompareConfig:
        return self.shared.compare

    @property
    def tuned_for(self) -> str:
        """The column that trials are scored by."""
        if self.settings.objective == "energy" and self.format == 1:
            return "energy_j"
        return OBJECTIVES[self.settings.objective]

    def has_plan_of(self, methods: dict[str, dict[str, Any]], given: set[str]) -> bool:
        """A stored plan is judged by the settings that it has, since later releases add some.

        It keeps the defaults that have changed since, unless those keys are `given`.
        """
        own_defaults = "catalogue", *(_FORMAT_1_DEFAULTS if self.format == 1 else ())
        for name, stored in self.methods.items():
            wanted = dict(flat(methods.get(name, {})))
            for key, value in flat(stored):
                is_own = key.startswith(own_defaults) and key not in given
                if wanted.get(key) != value and not is_own and key != "compare.baseline":
                    return False
        return True

    @property
    def baselines(self) -> list[str]:
        """The one that the user has named, or else the methods that may expose nothing."""
        if named := self.settings.baseline:
            return [named]
        return [
            name
            for name, settings in self.methods.items()
            if settings["offload"]["max_exposure"] == 0
            and "offload.max_exposure" not in settings.get("search", {})
        ]

    def is_private(self, method: str) -> bool:
        return validate(Config, self.methods[method]).privacy.epsilon is not None

    def space(self, method: str) -> Space:
        return Space(method, self.methods[method])

    def config(self, method: str, values: dict[str, Any], seed: int, *, tuning: bool) -> Config:
        """A run ends on the target, or at the comparison's own limit."""
        settings = with_values(self.methods[method], values)
        config = validate(Config, settings, f"method={method}: ")
        limit = _SHORT_ROUNDS if config.train.steps else _LONG_ROUNDS
        target = None if config.compare.objective == "score" else config.compare.target
        own = {
            "seed": seed,
            "rounds": config.compare.rounds or limit,
            "stop": config.stop.model_copy(update={"epsilon": None, "accuracy": target}),
            "data": config.data.model_copy(update={"validation": tuning}),
        }
        return config.model_copy(update=own)

    def first_inputs(self, fingerprint: str) -> str:
        """The fingerprint that the comparison began with. The first call stores the given one."""
        if not (path := self.folder / "trials" / "inputs.json").exists():
            if any(path.parent.glob("*/*.json")):
                raise cut_short(path)
            write_json(path, fingerprint)
        try:
            return json.loads(path.read_bytes())
        except ValueError:
            raise cut_short(path) from None

    def trial(self, method: str, name: str) -> Score | None:
        return self.score(method, name) if self._trial_path(method, name).exists() else None

    def score(self, method: str, name: str) -> Score:
        """Of a trial that must be done."""
        return Score(**self._read_trial(method, name)["score"])

    def trial_values(self, method: str, name: str) -> dict[str, Any]:
        return self._read_trial(method, name)["settings"]

    def keep_trial(self, method: str, name: str, values: dict[str, Any], score: Score) -> None:
        write_json(self._trial_path(method, name), {"settings": values, "score": asdict(score)})

    def has_chosen(self, method: str) -> bool:
        return self._trial_path(method, "chosen").exists()

    def chosen(self, method: str) -> dict[str, Any]:
        return self._read_trial(method, "chosen")

    def keep_chosen(self, method: str, values: dict[str, Any]) -> None:
        write_json(self._trial_path(method, "chosen"), values)

    def run_folder(self, method: str, seed: int) -> Path:
        return self.folder / "runs" / method / f"seed-{seed}"

    def keep_run(self, method: str, seed: int, files: dict[str, bytes]) -> None:
        """The folder appears whole, or not at all."""
        folder = self.run_folder(method, seed)
        shutil.rmtree(draft := folder.with_name(f".{folder.name}{DRAFT}"), ignore_errors=True)
        draft.mkdir(parents=True)
        for name, content in files.items():
            write_atomically(draft / Path(name).name, content)
        replace(draft, folder)

    def adopt(self, other: "Comparison") -> None:
        """Take over each method that the other has finished with the very same settings."""
        for method in self.methods.keys() & other.methods.keys():
            ours, theirs = (with_values(one.methods[method], _NO_BASELINE) for one in (self, other))
            if ours == theirs and not self.has_chosen(method):
                for part in ("runs", "trials"):  # the trials last, as they say that it is done
                    own = self.folder / part / method
                    shutil.rmtree(draft := own.with_name(f".{method}{DRAFT}"), ignore_errors=True)
                    shutil.copytree(other.folder / part / method, draft)
                    shutil.rmtree(own, ignore_errors=True)
                    replace(draft, own)

    def run(self, method: str, seed: int) -> Run:
        if not (folder := self.run_folder(method, seed)).exists():
            raise InputError(
                f"the comparison is not finished; go on with: mecfl compare resume={self.folder}"
            )
        if folder not in self._runs:
            self._runs[folder] = Run.read(folder)
        return self._runs[folder]

    def results(self) -> list[dict[str, Any]]:
        """The rows of results.csv."""
        config, rows = self.shared, []
        for method, seed in product(self.methods, config.compare.seeds):
            run = self.run(method, seed)
            if config.compare.objective == "score":
                spent = to_end(run.rounds, config.compare.target, config.stop.time_s)
                spent |= {} if run.is_finished else {"score": None}
            else:
                spent = to_target(run.rounds, config.compare.target)
            later = {
                "run": run.path.relative_to(self.folder).as_posix(),
                "score": spent.pop("score"),
                "worst_score": run.summary.get("worst_score"),
                "worst_device_j": run.worst_device_j(spent["rounds"]),
            }
            rows.append({"method": method, "seed": seed} | spent | later)
        return rows

    def _read_trial(self, method: str, name: str) -> dict[str, Any]:
        path = self._trial_path(method, name)
        try:
            return json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):
            raise InputError(
                f"{path} is missing or damaged. Delete it if it is there, and go on with: "
                f"mecfl compare resume={self.folder}"
            ) from None

    def _trial_path(self, method: str, name: str) -> Path:
        return self.folder / "trials" / method / f"{name}.json"


def write_json(path: Path, content: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, (json.dumps(content, indent=2) + "\n").encode())
