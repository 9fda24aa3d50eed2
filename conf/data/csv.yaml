# A table (data.path) of numbers with one label column.
name: csv
label: label
ignore: []      # columns that are not features, such as [id]
encoding: null  # only for a legacy code page other than Windows-1252, such as cp1251
