# Shuffled, as in the paper.
name: iid
