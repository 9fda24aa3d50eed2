# The settings of `mecfl invite NAME`.
name: null
host: null      # the server's name or address, as the device reaches it
out: null       # the join file; null is NAME.join
revoke: false   # true withdraws the invitation
server:
  port: 9092
  offload_port: 9093  # devices learn it from the server; accepted so that both commands take the same ports
