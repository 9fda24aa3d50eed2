# The paper's fifty drawn devices.
devices: 50
bandwidth_hz: 20e6
