# One hidden layer with ReLU.
name: mlp
hidden: 128
