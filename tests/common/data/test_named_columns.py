"""Settings that name columns hold beside an earlier run or a schema, or are refused."""

from pathlib import Path

import pytest

from mecfl.common._errors import InputError
from mecfl.common._learning.model_card import ModelCard
from mecfl.common._settings.compose import compose
from mecfl.common._settings.fields import validate
from mecfl.common._settings.schema import Config
from mecfl.server._data.server_data import ServerData
from mecfl.server._inputs import Inputs
from mecfl.server._setup import Setup

SCHEMA = "label: TEMP\nrange: [0, 40]\ncolumns: {wind: [0, 9], floor: {categories: [1, 2]}}\n"


def test_a_server_with_no_data_refuses_columns_that_its_earlier_run_or_schema_has_otherwise(mecfl):
    rows = (f"{n},{n % 9},{n % 2 + 1},{n * 0.37:.2f}\n" for n in range(100))
    Path("a.csv").write_text("id,wind,floor,TEMP\n" + "".join(rows))
    Path("s.yaml").write_text(SCHEMA)
    own = "run experiment=own data.path=a.csv cell.devices=2 rounds=1 data.ignore=[id]"
    first = mecfl(own, "data.categories=[floor]")
    settings = compose(["experiment=own", f"train.init_from={first.folder}"])

    def from_run(**data):
        config = validate(Config, settings | {"data": settings["data"] | data})
        return Inputs.load(Setup.of(config, "server")).data.spec

    def from_schema(**data):
        data = settings["data"] | data | {"schema": "s.yaml"}
        return ServerData.read(validate(Config, settings | {"data": data}), True, None, None).spec

    for read in (from_run, from_schema):
        for wrong in ({"label": "TMEP"}, {"label": "wind"}, {"categories": ["wind"]}):
            with pytest.raises(InputError, match=f"data.{next(iter(wrong))}"):
                read(**wrong)
        spec = read(label="temp", ignore=["id"], categories=["floor"], group="id")
        assert (spec.label, spec.group, spec.columns) == ("TEMP", "id", ("wind", "floor"))
    assert from_run(label="-1").label == "TEMP"
    for wrong in ({"ignore": ["wind"]}, {"group": "wind"}):
        with pytest.raises(InputError, match="'wind' as a feature"):
            from_run(**wrong)

    # With data of its own, a run describes that anew.
    second = mecfl(own, "data.categories=[floor,wind]", f"train.init_from={first.folder}")
    assert "scaling and classes are not used: data.categories" in second.err
    assert "wind" in ModelCard.read(second.folder).spec.categories
