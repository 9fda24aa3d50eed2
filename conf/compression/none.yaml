# Devices upload their weights as float32.
name: none
