names:
  0: red
  1: blue
