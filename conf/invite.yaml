# The settings of `mecfl invite NAME`.
name: null
host: null      # the server's name or address, as the device reaches it
out: null       # the join file; null is NAME.join
revoke: false   # true withdraws the invitation
server:
  # The ports as the device reaches them. With a null offload_port, it asks the server.
  port: 9092
  offload_port: null
