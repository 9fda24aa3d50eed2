# A table (data.path) with one label column: text, Parquet, Excel or ARFF.
name: csv
label: label        # the column's name or number; -1 is the last
ignore: []          # columns that are not features, such as [id]
categories: []      # columns to take as categories although they hold numbers
header: null        # true or false; null judges from the first rows
sheet: null         # of a workbook; null is the first that has a table
encoding: null      # only for a legacy code page other than Windows-1252, such as cp1251
