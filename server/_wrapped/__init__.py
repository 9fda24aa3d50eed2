"""The server's side of somebody's own Flower app: the scheduler's second driver."""
