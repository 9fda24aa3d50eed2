from flwr.app import Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

import mecfl

from . import task

app = ClientApp(mods=[mecfl.energy_mod])


@app.train()
def train(message, context):
    config, node = context.run_config, context.node_config
    place = node["partition-id"], node["num-partitions"]
    own = task.partition(config["data"], *place, config["classes"])
    kept = mecfl.offload(own, message, context, max_exposure=config["max-exposure"])
    arrays = task.train(message.content["arrays"], kept, config["lr"])
    metrics = MetricRecord({"num-examples": len(kept)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
