"""The loop of rounds. Flower's `Strategy.start` is not used, as it cannot stop early or resume."""

from flwr.app import ConfigRecord
from flwr.serverapp import Grid

from ..common._errors import RunError
from ..common._protocol.messages import as_bytes, as_record
from ._assembly import Server
from ._records.console import why_idle
from ._records.run_folder import RunFolder
from ._stopping import stop_reason


def run_rounds(grid: Grid, server: Server) -> None:
    strategy, folder = server.strategy, server.folder
    model = as_record(as_bytes(server.model.weights))
    round_ = len(folder.rounds)  # a resumed run's folder has rounds already
    while not (reason := stop_reason(folder, server.config)):
        round_ += 1

        # Select a cohort, and allocate the band to it.
        strategy.spent_s = folder.totals.sums["time_s"]
        messages = strategy.configure_train(round_, model, ConfigRecord(), grid)

        # Each device decides, trains and offloads, and compresses its update.
        # Meanwhile the edge trains on the samples that it is sent.
        replies = grid.send_and_receive(messages, timeout=strategy.timeout_s)

        # Aggregate the updates, and account for the round's time and energy.
        model, _ = strategy.aggregate_train(round_, replies)

        # Test the new model, on the devices or on the server, and save the round.
        told = None
        if server.config.tests_on_devices and server.tester.is_due(strategy.record):
            tested = as_record(as_bytes(server.model.averaged))
            messages = strategy.configure_evaluate(round_, tested, ConfigRecord(), grid)
            replies = grid.send_and_receive(messages, timeout=strategy.timeout_s)
            strategy.aggregate_evaluate(round_, replies)
            told = strategy.scores
        server.tester.test_and_save(strategy.record, strategy.device_records, server.state(), told)
    _require_training(folder)
    folder.stop_reason = reason


def _require_training(folder: RunFolder) -> None:
    """An untrained model must not pass for a result, nor replace a device's good one."""
    rounds = folder.rounds
    if any(record.devices and record.upload_bytes != 0 for record in rounds):
        return
    if not any(record.edge_train_s for record in rounds):
        raise RunError(f"nobody trained, so the run has no model. {why_idle(rounds[-1])}")
    if any(record.upload_bytes or record.waited_for_deadline for record in rounds):
        folder.warn(
            "No device's update counted in any round, so only the edge has trained; the status "
            "column of devices.csv says why."
        )
