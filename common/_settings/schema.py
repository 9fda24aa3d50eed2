"""The settings of a whole run, as typed and checked objects. Their defaults are in `conf/`."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from .fields import EDITION, Port, Section, Seed, Share, Text, UserPath
from .learning import (
    CompressionConfig,
    DataConfig,
    ModelConfig,
    PartitionConfig,
    TrainConfig,
    with_offload_allow,
)
from .privacy import PrivacyConfig
from .resources import (
    CellConfig,
    ChannelConfig,
    CostConfig,
    DeadlineConfig,
    EdgeConfig,
    OffloadConfig,
    StraggleConfig,
)


class StopConfig(Section):
    epsilon: Annotated[float, Field(ge=0)] | None
    accuracy: Annotated[float, Field(gt=0, le=1)] | None = None
    time_s: Annotated[float, Field(gt=0)] | None = None


class EvaluateConfig(Section):
    on: Literal["server", "devices"] | None = None
    every: Annotated[int, Field(ge=1, le=1_000_000)] = 1

    @model_validator(mode="before")
    @classmethod
    def _on_is_a_word(cls, values: Any) -> Any:
        """YAML reads an unquoted `on` as true."""
        if isinstance(values, dict) and True in values:
            return {"every": values.get("every", 1), "on": values.get("on") or values[True]}
        return values


class RuntimeConfig(Section):
    name: Literal["inprocess", "simulation"]
    workers: Annotated[int, Field(ge=1, le=256)] | None = None
    ray_address: Text | None = None
    host: Text | None = None

    @model_validator(mode="after")
    def _cluster_needs_host(self) -> Self:
        if bool(self.ray_address) != bool(self.host):
            raise ValueError("a Ray cluster needs both runtime.ray_address and runtime.host")
        return self


class ServerConfig(Section):
    host: Text
    port: Port
    offload_port: Port
    page_host: Text
    page_port: Port | None
    min_devices: Annotated[int, Field(ge=1)]
    wait_s: Annotated[float, Field(gt=0)]
    start_with: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _can_go_on(self) -> Self:
        if self.start_with and self.start_with < self.min_devices:
            raise ValueError("server.start_with must be at least server.min_devices")
        return self


class CompareConfig(Section):
    methods: Annotated[list[Text], Field(min_length=1, max_length=50)] = Field(
        default=["fedavg", "scaffold", "fedadam_quantized", "central", "hybrid"]
    )
    target: Annotated[float, Field(gt=0, le=1)] = 0.88
    objective: Literal["time", "energy", "score"] = "time"
    baseline: Text | None = None
    seeds: Annotated[list[Seed], Field(min_length=1, max_length=100)] = Field(default=[1, 2, 3])
    trials: Annotated[int, Field(ge=0, le=10_000)] = 9
    rounds: Annotated[int, Field(ge=3, le=1_000_000)] | None = None
    workers: Annotated[int, Field(ge=1, le=256)] | None = None

    @model_validator(mode="after")
    def _no_repeats(self) -> Self:
        if len(set(self.methods)) < len(self.methods) or len(set(self.seeds)) < len(self.seeds):
            raise ValueError("compare.methods and compare.seeds must have no repeats")
        return self


class Config(Section):
    preset: Text | None = None  # the method that these settings came from
    catalogue: Annotated[int, Field(ge=1, le=EDITION)] = EDITION
    seed: Seed
    rounds: Annotated[int, Field(ge=1, le=1_000_000)]
    out: UserPath | None
    resume: UserPath | None
    report: bool
    pace: bool
    dropout: Share
    straggle: StraggleConfig
    deadline: DeadlineConfig
    # Each of these four is checked by its own class.
    policy: dict[str, Any]
    selection: dict[str, Any] = Field(default={"_target_": "mecfl.server.selection.all.All"})
    aggregation: dict[str, Any] = Field(default={"_target_": "mecfl.server.aggregation.mean.Mean"})
    local: dict[str, Any] = Field(default={"_target_": "mecfl.client.local.sgd.Sgd"})
    compression: CompressionConfig = Field(default_factory=CompressionConfig)
    cell: CellConfig
    channel: ChannelConfig
    cost: CostConfig
    edge: EdgeConfig
    offload: OffloadConfig
    data: DataConfig
    partition: PartitionConfig
    model: ModelConfig
    train: TrainConfig
    privacy: PrivacyConfig = Field(default_factory=PrivacyConfig)
    stop: StopConfig
    evaluate: EvaluateConfig = Field(default_factory=EvaluateConfig)
    runtime: RuntimeConfig
    server: ServerConfig
    compare: CompareConfig = Field(default_factory=CompareConfig)
    search: dict[str, Any] = Field(default_factory=dict)  # for `mecfl compare`

    _offload_allow = model_validator(mode="before")(with_offload_allow)

    @property
    def tests_on_devices(self) -> bool:
        return self.evaluate.on == "devices" or (self.evaluate.on is None and self.data.is_absent)

    @property
    def edge_batch_size(self) -> int:
        return self.edge.batch_size or self.train.batch_size

    @property
    def noised_rounds(self) -> int:
        """Those that a private device chooses its noise for."""
        return self.privacy.rounds or self.rounds

    def is_tested(self, round_: int) -> bool:
        return round_ % self.evaluate.every == 0 or round_ == self.rounds
