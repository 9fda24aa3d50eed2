label: state
classes: [shut, open]
columns:
  heat: [5, 35]
  bed: [front, back]
