# Two small convolutions and a linear layer, for images.
name: cnn
