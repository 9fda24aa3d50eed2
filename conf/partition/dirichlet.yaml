# Each device draws its mix of classes from a Dirichlet distribution.
name: dirichlet
alpha: 0.5  # smaller is more skewed
