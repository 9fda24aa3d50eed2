# A folder (data.path) of IDX files named as MNIST's, gzipped or not.
name: idx
