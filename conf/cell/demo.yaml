# Ten drawn devices.
devices: 10
bandwidth_hz: 4e6
