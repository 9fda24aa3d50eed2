# Your own data (data.path). The reader follows from what is there.
name: auto

# For a table.
label: null         # the column's name or number; null is the one called label, or else the last
ignore: []          # columns that are not features, such as [id]
categories: []      # columns to take as categories although they hold numbers
header: null        # true or false; null judges from the first rows
sheet: null         # of a workbook; null is the first that has a table
encoding: null      # only for a legacy code page other than Windows-1252, such as cp1251

# For arrays.
channel_axis: null  # the axis whose entries are scaled one by one, such as -1, or none; null guesses

# For images.
image_size: 32      # every image is resized to this square
grey: false
full_depth: null    # true keeps more than 8 bits a pixel; null does so where 8 would lose the picture
