# 12,000 training and 2,000 test digits of MNIST that come with mecfl.
name: digits
