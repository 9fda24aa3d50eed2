# Block fading: each round, the gain is multiplied by an exponential draw of mean 1.
name: rayleigh
