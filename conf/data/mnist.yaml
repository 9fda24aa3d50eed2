# All of MNIST, which torchvision downloads into data.root once.
name: mnist
