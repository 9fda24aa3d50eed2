import shlex

from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

import mecfl

from . import task

app = ServerApp()


@app.main()
def main(grid, context):
    config = context.run_config

    def train_at_edge(arrays, dataset):
        return task.train(arrays, dataset, config["lr"])

    def test(server_round, arrays):
        return MetricRecord(task.scores(arrays, *task.digits(config["data"], "test")))

    settings = shlex.split(f"{config['cell']} {config['settings']}")
    strategy = mecfl.EnergyAware(FedAvg(fraction_evaluate=0), settings, edge=train_at_edge)
    strategy.start(
        grid=grid,
        initial_arrays=ArrayRecord(task.network().state_dict()),
        num_rounds=config["rounds"],
        evaluate_fn=test,
    )
