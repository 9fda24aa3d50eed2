"""The loop of rounds. Flower's `Strategy.start` is not used, as it cannot stop early or resume."""

from flwr.app import ConfigRecord
from flwr.serverapp import Grid

from ..common._protocol.messages import as_record, from_record
from ._assembly import Server
from ._records.console import progress
from ._stopping import stop_reason


def run_rounds(grid: Grid, server: Server) -> None:
    strategy, folder, weights = server.strategy, server.folder, server.weights
    with progress(server.config.rounds) as show:
        while not (reason := stop_reason(folder.rounds, server.config)):
            round_ = len(folder.rounds) + 1  # a resumed run's folder has rounds already

            # Select a cohort, and allocate the band to it.
            messages = strategy.configure_train(round_, as_record(weights), ConfigRecord(), grid)

            # Each device decides, then trains and offloads. The edge trains on what arrives.
            replies = grid.send_and_receive(messages, timeout=strategy.timeout_s)

            # Aggregate the models, and account for the round's time and energy.
            model, _ = strategy.aggregate_train(round_, replies)
            weights, record = from_record(model, len(weights)), strategy.record

            # Test the new model, and save the round.
            checkpoint = server.test(weights, record)
            folder.add(record, strategy.device_records, checkpoint)
            show(record)
    folder.stop_reason = reason
