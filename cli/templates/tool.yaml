servers:
  NAME:
    prefix: ""
    tools:
      NAME:
        description: Says what it is given.
        arguments:
          text: What to say.
        read_only: true
        # A list of words, never a shell.
        command: [printf, "%s", "You said: {text}"]
        # Or, in place of `command`:
        # http:
        #   url: https://api.example.com/search
        #   query: { q: "{text}" }
