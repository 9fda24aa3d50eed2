# NumPy arrays (data.path): x and y, or x_train, y_train, x_test and y_test.
name: npz
channel_axis: null  # the axis whose entries are scaled one by one, such as -1, or none; null guesses
