"""FedAvg, or FedAdam, on Apple's pfl."""

import job
import torch
from pfl.aggregate.simulate import SimulatedBackend
from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
from pfl.callback.base import TrainingProcessCallback
from pfl.data.dataset import Dataset
from pfl.data.federated_dataset import FederatedDataset
from pfl.data.sampling import get_user_sampler
from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
from pfl.metrics import Metrics, Weighted
from pfl.model.pytorch import PyTorchModel

torch.set_num_threads(1)  # faster than two, for a model this small
net = job.model()
net.loss = lambda x, y, eval=False: job.loss(net(x), y)
net.metrics = lambda x, y: {"loss": Weighted(net.loss(x, y).item(), 1)}


class Evaluate(TrainingProcessCallback):
    def after_central_iteration(self, *_: object, **__: object) -> tuple[bool, Metrics]:
        job.evaluate(net)
        return False, Metrics()


server = (
    torch.optim.Adam(net.parameters(), 0.03, (0.7, 0.99), eps=0.001)
    if job.STEPS
    else torch.optim.SGD(net.parameters(), 1.0)
)
devices = FederatedDataset(
    lambda device: Dataset(job.share(device)),
    get_user_sampler("minimize_reuse", list(range(job.DEVICES))),
)
FederatedAveraging().run(
    NNAlgorithmParams(
        job.ROUNDS, evaluation_frequency=10**6, train_cohort_size=job.DEVICES, val_cohort_size=0
    ),
    SimulatedBackend(devices, None),
    PyTorchModel(net, torch.optim.SGD, server),
    NNTrainHyperParams(
        local_num_epochs=1, local_learning_rate=job.RATE, local_batch_size=job.BATCH
    ),
    NNEvalHyperParams(local_batch_size=None),
    callbacks=[Evaluate()],
)
