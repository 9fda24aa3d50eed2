"""What `mecfl --help` and each command's own help say."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Help:
    summary: str
    usage: str
    settings: dict[str, str]
    examples: list[str]
    page: str  # of the manual
    has_more: bool = True  # settings, which `--cfg job` lists

    def text(self, command: str) -> str:
        lines = [f"usage: mecfl {command} {self.usage}", "", f"{self.summary}.", ""]
        lines += ["main settings:", *_columns(self.settings), ""]
        if self.has_more:
            lines += ["options:", *_columns(_options(command)), ""]
        lines += ["examples:", *(f"  {example}" for example in self.examples), ""]
        return "\n".join([*lines, f"docs/{self.page} has more."])


SWEEPS = ("run", "plan", "compare", "server")
_SETTINGS = "[key=value ...] [options]"
_METHOD = {"method=NAME": "hybrid, fedavg, fedadam_quantized, scaffold, dp_fedavg and others"}
_MACHINES = {
    "cell.devices=N": "how many devices",
    "cell.hardware=NAME": "pi4, pi5, laptop or a profile's path; edge.hardware likewise",
    "cell.link=NAME": "wifi, lte, 5g or lte_m",
}
_OWN_DATA = {"experiment=own data.path=FILE": "your own table, log, arrays or images"}
_CAP = {"offload.max_exposure=SHARE": "the share of a device's samples that may ever leave it"}
_FOLDER = {"out=FOLDER": "where the results go", "resume=FOLDER": "go on after a stop"}

COMMANDS = {
    "run": Help(
        "Train on emulated devices, and write a run folder with a report",
        _SETTINGS,
        _METHOD | _OWN_DATA | _MACHINES | _CAP
        | {"model=NAME": "logistic, mlp, cnn, conv1d or torchvision", "rounds=N": "the most to run"}
        | _FOLDER,
        ["mecfl run method=hybrid rounds=50", "mecfl run experiment=own data.path=mine.csv"],
        "data.md",
    ),
    "plan": Help(
        "Make a run's resource decisions, with no data and no training",
        _SETTINGS,
        {"policy=NAME": "paper, optimal, least_energy, fedavg and others"} | _MACHINES
        | {"cell.file=TABLE": "a row for each device", "cell.budget_j=J": "joules for each round"},
        ["mecfl plan experiment=paper policy=optimal"],
        "model.md",
    ),
    "compare": Help(
        "Tune several methods, and compare them in time, energy and exposure",
        _SETTINGS,
        {
            "compare.methods=[A,B]": "the methods",
            "compare.target=SCORE": "the accuracy or r2 to reach, from 0 to 1",
            "compare.trials=N": "tuning trials for each method; 0 takes the presets",
            "compare.objective=NAME": "time, energy or score",
            "compare.baseline=NAME": "the method that gains are taken against",
        } | _OWN_DATA | _FOLDER,
        [
            "mecfl compare experiment=own data.path=mine.csv compare.target=0.9",
            "mecfl compare -m compare.methods=[hybrid,fedavg] offload.max_exposure=0.05,0.1,0.2",
        ],
        "compare.md",
    ),
    "server": Help(
        "Run the edge server for real devices",
        _SETTINGS,
        {
            "cell.devices=N": "how many devices to wait for",
            "experiment=own": "train on the devices' own data",
            "data.schema=FILE": "the columns and classes, if no device describes its data",
            "server.port=N": "9092 by default; samples use server.offload_port, 9093",
            "server.start_with=N": "the fewest devices to start with, once server.wait_s is over",
            "cell.script=TABLE": "changes of gains, clocks and budgets over the rounds",
        } | _METHOD | _FOLDER,
        ["mecfl server experiment=own cell.devices=3"],
        "owners.md",
    ),
    "invite": Help(
        "Write NAME.join, the key that lets one device in",
        "NAME host=HOST [key=value ...]",
        {
            "host=HOST": "the server's name or address, as the device reaches it",
            "server.port=N": "if the server is not reached on 9092",
            "revoke=true": "shut the device out again",
        },
        ["mecfl invite kitchen host=edge.local"],
        "deployment.md",
    ),
    "device": Help(
        "Run one real device",
        "join=NAME.join [key=value ...]",
        {
            "data.path=FILE": "its own data",
            "out=FOLDER": "keeps the model, the receipts and the list of what has left",
            "disclose=true": "may tell the server what the data is like, and the scores on it",
            "offload.allow=COLUMN": "marks the samples that may leave",
            **_CAP,
            "privacy.epsilon=E": "adds noise to its updates; privacy.total_epsilon covers all runs",
            "model._target_=NAME": "allows a model of your own; local._target_ allows a rule",
            "profile=FILE budget_j=J": "its real speed and power, and its joules for each round",
            "install=better": "keeps its earlier model if the new one is clearly worse",
            "once=true": "exit after one run",
        },
        ["mecfl device join=kitchen.join data.path=mine.csv disclose=true out=mine"],
        "owners.md",
    ),
    "calibrate": Help(
        "Measure this machine's speed and power, and write a profile",
        _SETTINGS,
        {
            "out=FILE": "profile.json by default",
            "seconds=N": "how long to train",
            "threads=N": "the cores to train on; all by default",
            "meter=NAME": "ina, pmic, rapl, battery or none; by default the first that works",
        },
        ["mecfl calibrate out=my-board.json"],
        "hardware.md",
    ),
    "hardware": Help(
        "List real processors and links, and what a batch and an upload cost on each",
        _SETTINGS,
        {
            "model=NAME train.batch_size=N": "the work to price",
            "profiles=[FILE] links=[FILE]": "your own, beside the catalogue's",
            "sources=false": "leave out the constants and their sources",
        },
        ["mecfl hardware model=cnn compression=quantize"],
        "machines.md",
    ),
    "report": Help(
        "Write the page of a run, of several side by side, or of a comparison",
        "FOLDER... [out=FILE]",
        {"out=FILE": "report.html by default"},
        ["mecfl report runs/first runs/second out=both.html"],
        "runs.md",
        has_more=False,
    ),
    "predict": Help(
        "Apply the model of a run or of a device to new data",
        "FOLDER FILE [out=CSV]",
        {"out=CSV": "predictions.csv by default", "data.stride=N": "rows from window to window"},
        ["mecfl predict mine today.csv out=guesses.csv"],
        "data.md",
        has_more=False,
    ),
    "export": Help(
        "Write the model of a run or of a device as ONNX, with its scaling inside",
        "FOLDER [out=FILE.onnx]",
        {"out=FILE.onnx": "model.onnx by default"},
        ["mecfl export mine out=model.onnx"],
        "owners.md",
        has_more=False,
    ),
    "reproduce": Help(
        "Draw the figures of Zaw, Pandey, Kim and Hong again, and judge their claims",
        _SETTINGS,
        {"experiment=paper": "the paper's own cell, which downloads MNIST"},
        ["mecfl reproduce experiment=paper out=runs/paper"],
        "reproduction.md",
    ),
}  # fmt: skip


def overview() -> str:
    return "\n".join(
        [
            "usage: mecfl COMMAND [key=value ...] [options]",
            "",
            "Federated learning for devices that are short of energy.",
            "",
            "commands:",
            *_columns({name: one.summary for name, one in COMMANDS.items()}),
            "",
            "`mecfl COMMAND --help` has a command's settings, and `mecfl --version` the version.",
            "To begin, try `mecfl run`, or follow docs/tutorial.md.",
        ]
    )


def _options(command: str) -> dict[str, str]:
    sweep = {"-m, --multirun": "sweep over values given as key=a,b,c"} if command in SWEEPS else {}
    return sweep | {
        "-c, --cfg job": "print every setting instead of running",
        "-cd, --config-dir DIR": "a folder of your own config files",
        "-cn, --config-name NAME": "start from DIR/NAME.yaml, such as a run's config",
    }


def _columns(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows)) + 2
    return [f"  {name:{width}}{text}" for name, text in rows.items()]
