"""FedAvg as Flower's tutorial writes it."""

import job
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

client = ClientApp()
server = ServerApp()


def loaded(arrays: ArrayRecord) -> torch.nn.Module:
    model = job.model()
    model.load_state_dict(arrays.to_torch_state_dict())
    return model


@client.train()
def train(message: Message, context: Context) -> Message:
    model = loaded(message.content["arrays"])
    job.train(model, context.node_config["partition-id"])
    reply = {
        "arrays": ArrayRecord(model.state_dict()),
        "metrics": MetricRecord({"num-examples": 1200}),
    }
    return Message(RecordDict(reply), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    strategy = FedAvg(
        fraction_evaluate=0, min_train_nodes=job.DEVICES, min_available_nodes=job.DEVICES
    )
    first = ArrayRecord(job.model().state_dict())
    strategy.start(
        grid, first, job.ROUNDS, evaluate_fn=lambda _, arrays: job.evaluate(loaded(arrays))
    )
