# Both roles read this file, and apply an edit within seconds.
gateway:
  allowed_hosts: [localhost, balancer]
  # Where container networks usually lie. Only the balancer has a published port.
  trusted_proxies: [172.16.0.0/12, 192.168.0.0/16]

shutdown: { delay: 3s, timeout: 25s }

servers:
  time:
    command: uvx
    args: [mcp-server-time]
  everything:
    command: npx
    args: [-y, "@modelcontextprotocol/server-everything"]
