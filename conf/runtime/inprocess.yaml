# Devices and server in this process.
name: inprocess
