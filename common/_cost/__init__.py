"""The model of time and energy: the cell, the channel, the equations and a policy's terms."""
