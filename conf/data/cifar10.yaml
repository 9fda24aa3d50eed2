# CIFAR-10, which torchvision downloads into data.root once.
name: cifar10
