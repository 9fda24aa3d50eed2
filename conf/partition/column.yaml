# One device for each value of a column, which is then no feature.
name: column
column: null  # its name. In an .npz file, the name of an array with one entry for each sample
