# Fashion-MNIST, which torchvision downloads into data.root once.
name: fashion_mnist
