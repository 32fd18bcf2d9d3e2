# `mcpq check` reports any fault here, and `mcpq schema` prints a schema for your editor.
servers:
  local:
    tools:
      today:
        description: Gives today's date.
        command: [date, "+%Y-%m-%d"]
        read_only: true

  # An MCP server that runs as a child process:
  # files:
  #   command: npx
  #   args: [-y, "@modelcontextprotocol/server-filesystem", shared]   # a folder of yours that does not hold this file
  #   approval_unless_read_only: true
  #   questions: []   # so that a caller's roots cannot open other folders

  # A remote one:
  # maps:
  #   url: https://maps.example.com/mcp
  #   bearer: ${MAPS_TOKEN}

  # Any API that has an OpenAPI description:
  # pets:
  #   openapi: petstore.yaml
