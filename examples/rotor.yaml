# Eight racks joined by two circuit switches, which change in every slice.
# Time is dilated 400 times: this stands for 50 µs slices and 4 Gbit/s circuits.
name: rotor
schedule:
  generator: round-robin
  tors: 8
  uplinks: 2
  slice: 20ms
  speed: 10M
  alpha: 0.5
