# The paper's Algorithm 1.
_target_: mecfl.server.policies.paper.Paper
