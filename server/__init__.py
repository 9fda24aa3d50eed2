"""The edge: policies, the strategy, sample intake, edge training and the records."""
