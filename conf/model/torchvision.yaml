# One of torchvision's classifiers, with random weights.
name: torchvision
arch: resnet18
