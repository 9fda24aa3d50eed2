# The shortest round that keeps every budget.
_target_: mecfl.server.policies.optimal.Optimal
